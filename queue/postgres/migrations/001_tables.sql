CREATE TABLE mailroot_version (version integer NOT NULL);
INSERT INTO mailroot_version VALUES (0);

-- One row for each open queue.
CREATE TABLE nodes (
    id      bigint PRIMARY KEY,
    name    text NOT NULL,        -- host and process, for people to read
    renewed timestamptz NOT NULL,
    expires timestamptz NOT NULL,
    steady  timestamptz NOT NULL  -- since when it has renewed without a gap
);

-- State and hop are bytes, so that neither encoding nor collation bears on them.
CREATE TABLE messages (
    id     uuid PRIMARY KEY,
    due    timestamptz NOT NULL,
    queued timestamptz NOT NULL,
    size   bigint NOT NULL,       -- of the content
    holder bigint,                -- the node that has claimed it
    token  bigint,                -- which of its claims that is
    state  bytea NOT NULL,
    hop    bytea NOT NULL,
    data   bytea NOT NULL,
    CHECK ((holder IS NULL) = (token IS NULL))
) WITH (
    -- By default a backlog must gather a fifth of its size in dead rows before it
    -- is vacuumed, and every claim would step over them.
    autovacuum_vacuum_scale_factor = 0,
    autovacuum_vacuum_threshold = 10000,
    autovacuum_vacuum_cost_delay = 0,
    vacuum_index_cleanup = on
);
CREATE INDEX messages_unclaimed ON messages (state, hop, due, id) WHERE holder IS NULL;
CREATE INDEX messages_claimed ON messages (holder) WHERE holder IS NOT NULL;

-- The content lies apart, so that a claim does not rewrite it. Every message has
-- a chunk 0. Chunks come and go in the same transaction as their message.
CREATE TABLE chunks (
    id       uuid NOT NULL,
    number   integer NOT NULL,
    checksum integer NOT NULL,    -- CRC-32C of id, number (4 bytes, big-endian) and data
    data     bytea NOT NULL,
    PRIMARY KEY (id, number)
) WITH (toast_tuple_target = 8160);
-- Most mail is gone in a second, so compressing it is not worth the time.
ALTER TABLE chunks ALTER data SET STORAGE EXTERNAL;

CREATE TABLE receipts (
    key    uuid PRIMARY KEY,
    stored timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE suspended_hops (hop bytea PRIMARY KEY);
