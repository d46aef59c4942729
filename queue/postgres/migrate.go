package postgres

import (
	"context"
	"embed"
	"fmt"
	"hash/fnv"
	"io/fs"

	"github.com/jackc/pgx/v5"

	"github.com/mailroot/mailroot/internal/store"
)

// migrations has a file for each version, in order. One that was released never changes.
//
//go:embed migrations/*.sql
var migrations embed.FS

const schemaVersion = 1

// schemaKey names a queue's advisory lock and channel, which belong to the whole database.
func schemaKey(schema string) int64 {
	hash := fnv.New64a()
	fmt.Fprint(hash, "mailroot ", schema)
	return int64(hash.Sum64() >> 1)
}

// migrate brings the schema up to date in one transaction. Nodes that start
// together take turns. With nothing to do, it needs no right to create anything.
func (n *node) migrate(ctx context.Context) error {
	var version int
	err := n.db.reserved.do(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) (err error) {
			if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock($1)`, schemaKey(n.config.Schema)); err != nil {
				return err
			}
			if version, err = enterSchema(ctx, tx, n.config.Schema); err != nil || version >= schemaVersion {
				return err
			}
			return upgrade(ctx, tx, max(version, 0))
		})
	})
	if err != nil {
		return err
	}
	return n.checkVersion(version)
}

// enterSchema makes the schema if it is missing, and returns its version.
func enterSchema(ctx context.Context, tx pgx.Tx, schema string) (version int, err error) {
	var hasSchema, hasTables bool
	err = tx.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1),
			EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'mailroot_version')`,
		schema).Scan(&hasSchema, &hasTables)
	switch {
	case err != nil:
	case !hasSchema:
		_, err = tx.Exec(ctx, `CREATE SCHEMA `+pgx.Identifier{schema}.Sanitize())
	case hasTables:
		err = tx.QueryRow(ctx, `SELECT coalesce(max(version), 0) FROM `+pgx.Identifier{schema, "mailroot_version"}.Sanitize()).Scan(&version)
	}
	return version, err
}

func upgrade(ctx context.Context, tx pgx.Tx, from int) error {
	names, _ := fs.Glob(migrations, "migrations/*.sql") // embedded, so always there
	for _, name := range names[from:schemaVersion] {
		script, _ := migrations.ReadFile(name)
		if _, err := tx.Exec(ctx, string(script)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	_, err := tx.Exec(ctx, `UPDATE mailroot_version SET version = $1`, schemaVersion)
	return err
}

func (n *node) checkVersion(version int) error {
	if version > schemaVersion {
		return fmt.Errorf("schema %q has version %d, and this program knows up to %d: %w", n.config.Schema, version, schemaVersion, store.ErrTooNew)
	}
	return nil
}
