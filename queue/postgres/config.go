package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/queue"
)

// Config says where the store lies.
type Config struct {
	// URL names the database, as "postgres://user@host/database?sslmode=verify-full"
	// or in libpq's keyword form. What it leaves out comes from the PG* environment
	// variables and the password file, as for psql.
	URL string
	// Schema holds the tables, and is made if it is missing. Nodes share a queue
	// when they share a schema. The default is "mailroot".
	Schema string
	// Lease is how long this node may be silent before others take over its claims.
	// A longer one delays the mail that a dead node held; a shorter one lets a pause
	// cause duplicates. The default is 10 seconds, and the least is 1.
	Lease time.Duration
	// Timeout bounds each exchange with the database. The default is 30 seconds, and
	// it cannot be switched off, as one dead connection would stop the queue.
	Timeout time.Duration
	// Logger is told of outages and take-overs. Nil logs nothing.
	Logger *slog.Logger
}

// Store returns the store for [queue.Config]. It is [queue.Open] that connects,
// and that reports a mistake in config.
func Store(config Config) queue.Store {
	return queue.Store(store.NewHandle(func() (store.Store, error) {
		n, err := open(config)
		if err != nil {
			return nil, fmt.Errorf("open the PostgreSQL store: %w", err)
		}
		return n, nil
	}))
}

// maxNameSize is where PostgreSQL cuts a name short, which could join two queues.
const maxNameSize = 63

func (c Config) withDefaults() (Config, error) {
	c.Schema = cmp.Or(c.Schema, "mailroot")
	c.Lease = cmp.Or(c.Lease, 10*time.Second)
	c.Timeout = cmp.Or(c.Timeout, 30*time.Second)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	switch {
	case len(c.Schema) > maxNameSize || strings.ContainsAny(c.Schema, "\x00$"):
		return c, fmt.Errorf("the Schema %q must have at most %d bytes, and no NUL or $", c.Schema, maxNameSize)
	case c.Lease < time.Second:
		return c, fmt.Errorf("the Lease of %v must be at least 1s", c.Lease)
	case c.Timeout < 0:
		return c, errors.New("the Timeout must not be negative")
	}
	return c, nil
}
