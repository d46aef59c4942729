package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	connectTimeout = 5 * time.Second
	// reservedConns is one each for the committer, the lease, the chores and the
	// listener, and as many again to stand in for those that hang as they close.
	reservedConns = 8
)

// errUnavailable marks a failure of the server or the network, not of a statement.
var errUnavailable = errors.New("is unavailable")

var errBadURL = errors.New("the URL, or a PG* variable, is not valid; the form is postgres://user:password@host:5432/database?sslmode=verify-full, with other signs percent-encoded")

// A database is a node's connections.
type database struct {
	name string // for errors
	// shared serves callers. reserved serves the node's own goroutines, so that busy
	// callers can never cost it its lease.
	shared, reserved pool
	// hangUp cuts every connection. pgx would wait 15 s for a silent server's goodbye.
	hangUp context.CancelFunc
}

// A pool runs exchanges, each in bounded time and with an error that names the server.
type pool struct {
	*pgxpool.Pool
	db      *database
	timeout time.Duration
}

func newDatabase(config Config) (*database, error) {
	shared, err := parseURL(config.URL)
	if err != nil {
		return nil, err
	}
	alive, hangUp := context.WithCancel(context.Background())
	conn := shared.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, connectTimeout)
	conn.DialFunc = dialWhile(alive, conn.DialFunc)
	conn.RuntimeParams["application_name"] = cmp.Or(conn.RuntimeParams["application_name"], "mailroot")
	if conn.ValidateConnect == nil { // of several hosts, choose the primary
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	shared.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error { return setUpSession(ctx, conn, config) }
	reserved := shared.Copy()
	reserved.MaxConns, reserved.MinConns, reserved.MinIdleConns = reservedConns, 0, 0

	db := &database{name: "PostgreSQL at " + net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port))), hangUp: hangUp}
	for p, settings := range map[*pool]*pgxpool.Config{&db.shared: shared, &db.reserved: reserved} {
		settings.PingTimeout = time.Second
		p.db, p.timeout = db, config.Timeout
		if p.Pool, err = pgxpool.NewWithConfig(alive, settings); err != nil {
			db.close()
			return nil, err
		}
	}
	return db, nil
}

// parseURL never repeats any of url, as there is no telling which part of a
// malformed one is the password.
func parseURL(url string) (*pgxpool.Config, error) {
	if scheme, rest, ok := strings.Cut(url, "://"); ok && !strings.Contains(scheme, "=") {
		if scheme != "postgres" && scheme != "postgresql" {
			return nil, errBadURL
		}
		// Otherwise a piece of the password would pass for the host or database, and be shown as one.
		if at := strings.LastIndex(rest, "@"); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
			return nil, errors.New("the URL is ambiguous: in a name or password write @ as %40, / as %2F, ? as %3F and # as %23")
		}
	}
	config, err := pgxpool.ParseConfig(url)
	if file, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("the URL needs a file that cannot be read: %w", file)
	} else if err != nil {
		return nil, errBadURL
	}
	return config, nil
}

func setUpSession(ctx context.Context, conn *pgx.Conn, config Config) error {
	ctx, cancel := context.WithTimeout(ctx, config.Timeout)
	defer cancel()
	patience := strconv.FormatInt(min(max(config.Lease, 5*time.Second), time.Hour).Milliseconds(), 10)
	_, err := conn.Exec(ctx, `
		SELECT set_config(name, value, false) FROM (VALUES
			('search_path', quote_ident($1)),
			('default_transaction_isolation', 'read committed'),
			-- Every other value flushes the log, and some also wait for a standby.
			('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on')),
			-- A node that stalls in a transaction must not keep its locks.
			('idle_in_transaction_session_timeout', $2),
			('tcp_user_timeout', $2),
			-- A queue goes from empty to huge faster than its statistics, and a plan
			-- made for the empty table would then read all of it for each message.
			('plan_cache_mode', 'force_generic_plan'),
			('enable_seqscan', 'off'),
			('enable_bitmapscan', 'off'),
			('enable_sort', 'off'),
			('jit', 'off')
		) AS settings (name, value)`, config.Schema, patience)
	return err
}

func dialWhile(alive context.Context, dial pgconn.DialFunc) pgconn.DialFunc {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(alive, cancel)()
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return &watchedConn{conn, context.AfterFunc(alive, func() { _ = conn.Close() })}, nil
	}
}

type watchedConn struct {
	net.Conn
	unwatch func() bool
}

func (c *watchedConn) Close() error {
	c.unwatch()
	return c.Conn.Close()
}

func (db *database) close() {
	// Closing in good order spares the server's log a complaint for each connection.
	defer time.AfterFunc(time.Second, db.hangUp).Stop()
	defer db.hangUp()
	for _, p := range []pool{db.shared, db.reserved} {
		if p.Pool != nil {
			p.Close()
		}
	}
}

// explain gives a driver's error the server's name.
func (db *database) explain(err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	if isRefusal(err) {
		return fmt.Errorf("%s: %w", db.name, err)
	}
	return fmt.Errorf("%s %w: %w", db.name, errUnavailable, err)
}

// isRefusal reports whether a working server turned a statement down.
func isRefusal(err error) bool {
	_, unconnected := errors.AsType[*pgconn.ConnectError](err)
	reply, replied := errors.AsType[*pgconn.PgError](err)
	// Class 08 is a broken connection and 57P a server that stops or starts. 25006 is
	// a primary that has become a standby.
	return replied && !unconnected && !strings.HasPrefix(reply.Code, "08") && !strings.HasPrefix(reply.Code, "57P") && reply.Code != "25006"
}

func (p pool) bound(ctx context.Context, exchange func(context.Context) error) error {
	bounded, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	err := p.db.explain(exchange(bounded))
	if errors.Is(err, errUnavailable) && ctx.Err() == nil {
		p.Reset() // the other connections have most likely broken too, and each would fail a caller
	}
	return err
}

// do runs one exchange on one connection.
func (p pool) do(ctx context.Context, exchange func(context.Context, *pgx.Conn) error) error {
	return p.bound(ctx, func(ctx context.Context) error {
		return p.AcquireFunc(ctx, func(conn *pgxpool.Conn) error { return exchange(ctx, conn.Conn()) })
	})
}

func (p pool) exec(ctx context.Context, sql string, args ...any) (affected int64, err error) {
	err = p.do(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		tag, err := conn.Exec(ctx, sql, args...)
		affected = tag.RowsAffected()
		return err
	})
	return affected, err
}

// send runs a batch as one transaction, in one round trip.
func (p pool) send(ctx context.Context, batch *pgx.Batch) error {
	return p.do(ctx, func(ctx context.Context, conn *pgx.Conn) error { return conn.SendBatch(ctx, batch).Close() })
}

func collect[T any](ctx context.Context, p pool, scan pgx.RowToFunc[T], sql string, args ...any) (found []T, err error) {
	err = p.do(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		rows, _ := conn.Query(ctx, sql, args...) // rows carries the error
		found, err = pgx.CollectRows(rows, scan)
		return err
	})
	return found, err
}
