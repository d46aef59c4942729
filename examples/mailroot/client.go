package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/admin"
)

// clientFlags are those of the commands that speak to a gateway.
type clientFlags struct {
	placeFlags
	JSON bool `help:"Print JSON, as the admin API gives it."`
}

// A client speaks the admin API through a control socket.
type client struct {
	ctx  context.Context
	http *http.Client
	// live is false if the gateway is stopped, and this process stands in for it.
	live   bool
	asJSON bool
}

func (f *clientFlags) newClient(ctx context.Context, dir string, live bool) *client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return dialControl(ctx, dir) }
	return &client{ctx: ctx, http: &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}, live: live, asJSON: f.JSON}
}

// liveClient returns nil if the gateway is not running.
func (f *clientFlags) liveClient(ctx context.Context, c *config) (*client, error) {
	conn, err := dialControl(ctx, c.controlDir())
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("only the gateway's own user may use it: %w", err)
	}
	if err != nil {
		return nil, nil
	}
	return f.newClient(ctx, c.controlDir(), true), conn.Close()
}

// connect calls use with a client of the gateway, running or not.
func (f *clientFlags) connect(ctx context.Context, use func(*client) error) error {
	return f.connectOr(ctx, (*gateway).openStopped, use)
}

func (f *clientFlags) connectOr(ctx context.Context, open func(*gateway) error, use func(*client) error) error {
	c, err := f.load()
	if err != nil {
		return err
	}
	live, err := f.liveClient(ctx, c)
	if err != nil {
		return err
	}
	if live != nil {
		return use(live)
	}
	return f.standIn(ctx, c, open, use)
}

// openStopped opens the queue of a gateway that is not running.
func (g *gateway) openStopped() error {
	if err := checkQueueDir(g.cfg); err != nil {
		return err
	}
	g.inspecting = true
	err := g.open()
	if errors.Is(err, queue.ErrInUse) {
		return fmt.Errorf("%w, which has no control socket (is it run --once?); try again when it has ended", err)
	}
	return err
}

// openToSteer assumes that the gateway has agents, since its configuration may not have
// been given. A report then leaves out content that they have yet to see, and might protect.
func (g *gateway) openToSteer() error {
	g.cfg.Pipeline.Agents = []agent.Agent{agent.New("stand-in", agent.Hooks{
		OnSubmittedMessage: func(context.Context, *agent.Mail) error { return nil },
	})}
	return g.openStopped()
}

// standIn serves what open opens on a private socket, for the length of use. No mail moves.
func (f *clientFlags) standIn(ctx context.Context, c *config, open func(*gateway) error, use func(*client) error) (err error) {
	c.LogLevel = max(c.LogLevel, slog.LevelWarn)
	g := newGateway(c)
	defer func() { err = errors.Join(err, g.close()) }()
	if err := open(g); err != nil {
		return err
	}
	private, err := os.MkdirTemp("", "mailroot")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(private)) }()
	dir := filepath.Join(private, "control")
	serve, err := g.controlServer(ctx, dir)
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(ctx)
	return runAll(serving, []task{serve, func(context.Context) error {
		defer stop()
		return use(f.newClient(ctx, dir, false))
	}})
}

// checkQueueDir keeps a mistyped root or a forgotten store from becoming an empty queue, and another
// user from leaving files there that the gateway could not open.
func checkQueueDir(c *config) error {
	info, err := os.Stat(c.queueDir())
	switch {
	case errors.Is(err, fs.ErrNotExist) && c.Queue.Postgres.URL != "":
		return os.MkdirAll(c.queueDir(), 0o700)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no queue in %s; check --root", c.queueDir())
	case err == nil && !ownedByUs(info):
		return fmt.Errorf("the gateway is stopped and %s belongs to another user; run this as that user", c.queueDir())
	case err == nil && c.Queue.Postgres.URL == "" && !c.hasDiskQueue():
		return fmt.Errorf("there is no disk queue in %s; if the gateway has a shared store, give its --store or --config", c.queueDir())
	}
	return err
}

// A request has the parameters of one call.
type request = url.Values

// do returns the body of a good answer, or else what the gateway said.
func (c *client) do(method, route string, params request) (*http.Response, error) {
	address, body := "http://mailroot/api/v1/"+route, []byte(nil)
	if method == http.MethodGet {
		address += "?" + params.Encode()
	} else {
		body, _ = json.Marshal(params) // strings always encode
	}
	req, err := http.NewRequestWithContext(c.ctx, method, address, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	answer, err := c.http.Do(req)
	if err != nil || answer.StatusCode == http.StatusOK {
		return answer, err
	}
	result := admin.Result{Error: answer.Status}
	_ = errors.Join(json.NewDecoder(answer.Body).Decode(&result), answer.Body.Close()) // the status will do
	if answer.StatusCode == http.StatusBadRequest {
		return nil, usagef("%s", result.Error)
	}
	if result.Changed > 0 {
		return nil, fmt.Errorf("%s, after %d were changed", result.Error, result.Changed)
	}
	return nil, errors.New(result.Error)
}

// call prints the answer: as it came with --json, and otherwise through show.
func call[T any](c *client, method, route string, params request, show func(T)) (decoded T, err error) {
	answer, err := c.do(method, route, params)
	if err != nil {
		return decoded, err
	}
	body, err := io.ReadAll(answer.Body)
	if err := errors.Join(err, answer.Body.Close(), json.Unmarshal(body, &decoded)); err != nil {
		return decoded, err
	}
	if c.asJSON {
		_, err = os.Stdout.Write(body)
	} else {
		show(decoded)
	}
	return decoded, err
}

// query is call for a question that needs a connection of its own.
func query[T any](ctx context.Context, f *clientFlags, route string, params request, show func(T)) error {
	return f.connect(ctx, func(c *client) error {
		_, err := call(c, http.MethodGet, route, params, show)
		return err
	})
}

// change is call for a change whose answer only says that it was made.
func (c *client) change(route string, params request, done string) error {
	_, err := call(c, http.MethodPost, route, params, func(admin.Result) { fmt.Println(printable(done)) })
	return err
}
