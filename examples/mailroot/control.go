package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"

	"github.com/mailroot/mailroot/queue"
)

// The control socket serves the admin API with no token. It lies in a directory
// of its own that only the owner can enter, so that it is never open to others,
// not even between its creation and a change of its mode.
const socketName = "socket"

var errRunning = fmt.Errorf("a gateway is already running, so %w", queue.ErrInUse)

func (c *config) controlDir() string { return filepath.Join(c.queueDir(), "control") }

// controlServer returns the task that serves the socket in dir.
func (g *gateway) controlServer(ctx context.Context, dir string) (task, error) {
	if conn, err := dialControl(ctx, dir); err == nil {
		return nil, errors.Join(errRunning, conn.Close())
	}
	handler, err := g.adminHandler(func(*http.Request) error { return nil })
	if err != nil {
		return nil, err
	}
	if err := errors.Join(os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		return nil, err
	}
	l, err := atSocket(dir, func(path string) (*net.UnixListener, error) { return net.ListenUnix("unix", &net.UnixAddr{Name: path}) })
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false) // its name may have been a short-lived one
	if err := os.Chmod(filepath.Join(dir, socketName), 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	g.observers = append(g.observers, handler.Record)
	return func(ctx context.Context) error {
		return errors.Join(g.serveHTTP(l, handler)(ctx), os.RemoveAll(dir))
	}, nil
}

func dialControl(ctx context.Context, dir string) (net.Conn, error) {
	return atSocket(dir, func(path string) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "unix", path) })
}

// atSocket calls use with a name for the socket that fits a socket address,
// however deep dir lies, where the system allows that.
func atSocket[T any](dir string, use func(path string) (T, error)) (result T, err error) {
	const maxPath = 100
	path := filepath.Join(dir, socketName)
	if len(path) <= maxPath || runtime.GOOS != "linux" {
		return use(path)
	}
	handle, err := os.Open(dir)
	if err != nil {
		return result, err
	}
	defer func() { _ = handle.Close() }()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", handle.Fd(), socketName))
}
