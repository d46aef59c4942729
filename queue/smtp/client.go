package smtp

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// A Client sends mail by SMTP. It is safe for concurrent use: each Send in
// progress has a connection to itself, which is then kept for the next.
type Client struct {
	config    Config
	smartHost server // zero for MX delivery
	pool      pool
	dead      deadList
	turns     turns
	shares    shares
}

// A server is one place to connect to.
type server struct {
	name    string // what its certificate must show
	address string // host:port
}

// New checks the settings and returns a client. It does not connect.
func New(config Config) (*Client, error) {
	smartHost, err := config.complete()
	if err != nil {
		return nil, fmt.Errorf("smtp: %w", err)
	}
	return &Client{config: config, smartHost: smartHost, pool: pool{idleTimeout: config.IdleTimeout}}, nil
}

// Close ends the idle connections. A Send in progress runs on and closes its own,
// and a later one fails temporarily.
func (c *Client) Close() error {
	c.pool.close()
	return nil
}

// Send implements [envelope.Transport].
//
// A failure that no message would escape (of the connection, the greeting, TLS or
// the login, a 421, or a 530 that asks for a login or TLS) is always temporary.
// For a smart host it wraps [envelope.ErrUnavailable]. In MX delivery it does not,
// as it concerns one domain, and every failure is in [envelope.RecipientErrors].
func (c *Client) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	switch {
	case c.pool.closed.Load():
		return fmt.Errorf("smtp: the client is closed: %w", envelope.ErrUnavailable)
	case len(env.Recipients) == 0:
		return errors.New("smtp: the envelope has no recipients")
	case ctx.Err() != nil:
		return ctx.Err()
	}
	if _, err := envelope.ParseAddress(string(env.Sender)); err != nil && env.Sender != "" {
		return &envelope.Status{Code: 553, Enhanced: "5.1.7", Text: "The sender's address is invalid", Err: err}
	}
	j := &job{env: env, msg: msg, results: make(envelope.RecipientErrors, len(env.Recipients))}
	for i := range env.Recipients {
		if _, err := envelope.ParseAddress(string(env.Recipients[i].Address)); err != nil {
			j.results[i] = &envelope.Status{Code: 553, Enhanced: "5.1.3", Text: "The recipient's address is invalid", Err: err}
		} else {
			j.pending = append(j.pending, i)
		}
	}
	switch {
	case len(j.pending) == 0:
	case c.config.SmartHost == "":
		c.sendToExchangers(ctx, j)
	default:
		err := shield(func() error { return c.sendTo(ctx, c.smartHost, j) })
		if isServerFault(err) {
			err = unavailable(err)
		}
		if err != nil && len(j.pending) == len(env.Recipients) {
			return err
		}
		if j.refused != nil {
			return j.refused
		}
		j.settle(err)
	}
	if slices.ContainsFunc(j.results, func(err error) bool { return err != nil }) {
		return j.results
	}
	return nil
}

// A job is a message on its way to some of its recipients.
type job struct {
	env     *envelope.Envelope
	msg     *envelope.Message
	results envelope.RecipientErrors
	// pending indexes the recipients that have no outcome yet.
	pending []int
	// refused is set when the server took every recipient and then not the message.
	refused *envelope.Status
	// final is set when another attempt would be futile, or might deliver twice.
	final bool
}

// settle gives every pending recipient the same outcome.
func (j *job) settle(err error) {
	for _, i := range j.pending {
		j.results[i] = err
	}
	j.pending = nil
}

// sendTo tries one server. An error applies to the recipients that are left pending.
func (c *Client) sendTo(ctx context.Context, to server, j *job) error {
	c.turns.enter(ctx, to)
	defer c.turns.leave(to)
	for cn := c.pool.take(to); ; cn = nil {
		var err error
		if cn == nil {
			if cn, err = c.connectOrShare(ctx, to); err != nil {
				return interrupted(ctx, err)
			}
		}
		if err = c.use(ctx, cn, j); err == nil {
			return nil
		}
		// A used connection may have gone stale, or reached the server's limit of
		// messages. A fresh one counts as used only once it has settled a recipient.
		if !errors.Is(err, errStale) || ctx.Err() != nil {
			return interrupted(ctx, err)
		}
	}
}

// connectOrShare falls back on another caller's connection if the server defers a new one.
func (c *Client) connectOrShare(ctx context.Context, to server) (*conn, error) {
	const maxTries = 3
	for tries := 1; ; tries++ {
		cn, err := c.connect(ctx, to)
		if r, ok := errors.AsType[unexpectedReply](err); !ok || r.code/100 != 4 || tries == maxTries {
			return cn, err
		}
		if cn = c.pool.take(to); cn != nil {
			return cn, nil
		}
		if !c.turns.yield(ctx, to) {
			return nil, err
		}
		if cn = c.pool.take(to); cn != nil {
			return cn, nil
		}
	}
}

// use runs transactions until no recipient is pending, and gives the connection up.
func (c *Client) use(ctx context.Context, cn *conn, j *job) (err error) {
	stop := context.AfterFunc(ctx, cn.abort)
	defer func() {
		if stop() && !cn.broken && cn.reader.Buffered() == 0 {
			c.pool.put(cn)
		} else {
			cn.abort()
		}
	}()
	for len(j.pending) > 0 && err == nil {
		t := transaction{job: j, conn: cn}
		err = t.run(ctx)
	}
	return err
}

// shield turns a panic in one of the host's callbacks into a temporary error.
func shield(f func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("smtp: panic: %v", value)
		}
	}()
	return f()
}
