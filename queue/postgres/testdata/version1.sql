-- A queue as version 1 wrote it, from pg_dump: a small message, a large one, one
-- that a dead node holds, and one for a suspended hop.
CREATE SCHEMA version1;
CREATE TABLE version1.chunks (
    id uuid NOT NULL,
    number integer NOT NULL,
    checksum integer NOT NULL,
    data bytea NOT NULL
)
WITH (toast_tuple_target='8160');
ALTER TABLE ONLY version1.chunks ALTER COLUMN data SET STORAGE EXTERNAL;
CREATE TABLE version1.mailroot_version (
    version integer NOT NULL
);
CREATE TABLE version1.messages (
    id uuid NOT NULL,
    due timestamp with time zone NOT NULL,
    queued timestamp with time zone NOT NULL,
    size bigint NOT NULL,
    holder bigint,
    token bigint,
    state bytea NOT NULL,
    hop bytea NOT NULL,
    data bytea NOT NULL,
    CONSTRAINT messages_check CHECK (((holder IS NULL) = (token IS NULL)))
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000', autovacuum_vacuum_cost_delay='0', vacuum_index_cleanup='on');
CREATE TABLE version1.nodes (
    id bigint NOT NULL,
    name text NOT NULL,
    renewed timestamp with time zone NOT NULL,
    expires timestamp with time zone NOT NULL,
    steady timestamp with time zone NOT NULL
);
CREATE TABLE version1.receipts (
    key uuid NOT NULL,
    stored timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE version1.suspended_hops (
    hop bytea NOT NULL
);
INSERT INTO version1.chunks VALUES ('01a2911b-8846-7545-ae3f-912edc088a1b', 0, -114134770, '\x5375626a6563743a20636c61696d65640d0a0d0a48656c6c6f2e0d0a');
INSERT INTO version1.chunks VALUES ('01a2911b-88da-7868-be61-a407c83d1526', 0, 759500496, '\x5375626a6563743a20736d616c6c0d0a0d0a48656c6c6f2e0d0a');
INSERT INTO version1.chunks VALUES ('01a2911b-88ff-7218-a328-0047b9ed13dc', 0, 1507807429, decode('5375626a6563743a206c617267650d0a0d0a' || repeat('30313233343536373839616263640d0a', 16382) || '3031323334353637383961626364', 'hex'));
INSERT INTO version1.chunks VALUES ('01a2911b-88ff-7218-a328-0047b9ed13dc', 1, -1686500637, decode('0d0a' || repeat('30313233343536373839616263640d0a', 3617) || '', 'hex'));
INSERT INTO version1.chunks VALUES ('01a2911b-8995-78af-8a28-d54b30b130bf', 0, 1080774270, '\x5375626a6563743a207061757365640d0a0d0a48656c6c6f2e0d0a');
INSERT INTO version1.mailroot_version VALUES (1);
INSERT INTO version1.messages VALUES ('01a2911b-88da-7868-be61-a407c83d1526', '2026-12-20 01:40:30.554424+00', '2026-12-20 01:40:30.554424+00', 26, NULL, NULL, '\x7265616479', '\x64656661756c74', '\x020a736d616c6c0000000000000000002473656e646572406578616d706c652e636f6d0000000000000222736d616c6c406578616d706c652e6e6574000000000000000a736d616c6c00003420000000f0d4f4b8dac1b1060400867fbf51');
INSERT INTO version1.messages VALUES ('01a2911b-88ff-7218-a328-0047b9ed13dc', '2026-12-20 01:40:30.591108+00', '2026-12-20 01:40:30.591108+00', 320018, NULL, NULL, '\x7265616479', '\x64656661756c74', '\x020a6c617267650000000000000000002473656e646572406578616d706c652e636f6d00000000000002226c61726765406578616d706c652e6e6574000000000000000a6c617267650000a48827200000008892f9b8dac1b1060400dc3a70ef');
INSERT INTO version1.messages VALUES ('01a2911b-8995-78af-8a28-d54b30b130bf', '2026-12-20 01:40:30.741552+00', '2026-12-20 01:40:30.741552+00', 27, NULL, NULL, '\x7265616479', '\x706175736564', '\x020c7061757365640000000000000000002473656e646572406578616d706c652e636f6d0000000000000224706175736564406578616d706c652e6e657400000c706175736564000000000c70617573656400003622000000e0c08bb9dac1b1060400e9df2ddd');
INSERT INTO version1.messages VALUES ('01a2911b-8846-7545-ae3f-912edc088a1b', '2026-12-20 01:40:30.403142+00', '2026-12-20 01:40:30.403142+00', 28, 8864656757472813507, 9149305542647742393, '\x7265616479', '\x64656661756c74', '\x020e636c61696d65640000000000000000002473656e646572406578616d706c652e636f6d0000000000000226636c61696d6564406578616d706c652e6e6574000000000000000e636c61696d6564000038240000008c99e2b8dac1b1060400e41b9caf');
INSERT INTO version1.nodes VALUES (8864656757472813507, '"gateway" pid 1', '2020-01-01 01:40:30.86411+00', '2020-01-01 02:40:30.86411+00', '2020-01-01 01:40:29.970765+00');
INSERT INTO version1.receipts VALUES ('5b771a2a-ebb5-4b11-3097-2d5398623121', '2026-12-20 01:40:30.526389+00');
INSERT INTO version1.receipts VALUES ('7e01c2cf-d3b2-e942-8981-ddfab9664c2b', '2026-12-20 01:40:30.566256+00');
INSERT INTO version1.receipts VALUES ('35da154a-5936-cb17-4b9d-5af2b86b9c0f', '2026-12-20 01:40:30.659534+00');
INSERT INTO version1.receipts VALUES ('2519636e-0498-4de4-062f-283ba17df55d', '2026-12-20 01:40:30.75033+00');
INSERT INTO version1.suspended_hops VALUES ('\x706175736564');
ALTER TABLE ONLY version1.chunks
    ADD CONSTRAINT chunks_pkey PRIMARY KEY (id, number);
ALTER TABLE ONLY version1.messages
    ADD CONSTRAINT messages_pkey PRIMARY KEY (id);
ALTER TABLE ONLY version1.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY version1.receipts
    ADD CONSTRAINT receipts_pkey PRIMARY KEY (key);
ALTER TABLE ONLY version1.suspended_hops
    ADD CONSTRAINT suspended_hops_pkey PRIMARY KEY (hop);
CREATE INDEX messages_claimed ON version1.messages USING btree (holder) WHERE (holder IS NOT NULL);
CREATE INDEX messages_unclaimed ON version1.messages USING btree (state, hop, due, id) WHERE (holder IS NULL);
