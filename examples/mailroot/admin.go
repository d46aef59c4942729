package main

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/mailroot/mailroot/queue/admin"
)

const tokenVariable = "MAILROOT_ADMIN_TOKEN"

type adminConfig struct {
	Listen string
	Token  secret
	certificateConfig
}

func (g *gateway) adminHandler(authorize admin.Authorizer) (*admin.Handler, error) {
	return admin.New(admin.Config{Queue: g.queue, Pipeline: g.pipeline, History: g.history, Authorize: authorize, SpoolDir: g.cfg.exportsDir(), Logger: g.logger})
}

// adminServer returns the task that serves the viewer, or none if it is not asked for.
func (g *gateway) adminServer() ([]task, error) {
	settings := g.cfg.Admin
	if settings.Listen == "" {
		return nil, nil
	}
	token, err := g.adminToken()
	if err != nil {
		return nil, err
	}
	authorize, err := admin.Token(token)
	if err != nil {
		return nil, usagef("the admin token: %w", err)
	}
	tlsConfig, err := g.serverTLS(settings.certificateConfig)
	if err != nil {
		return nil, usagef("admin: %w", err)
	}
	handler, err := g.adminHandler(authorize)
	if err != nil {
		return nil, err
	}
	l, err := g.listen("admin", settings.Listen)
	if err != nil {
		return nil, err
	}
	if host, _, _ := net.SplitHostPort(l.Addr().String()); tlsConfig != nil {
		l = tls.NewListener(l, tlsConfig)
	} else if !isLoopback(host) {
		g.logger.Warn("the admin token and the mail shown travel in the clear; set admin.cert_file, or listen on loopback")
	}
	g.observers = append(g.observers, handler.Record)
	return []task{g.serveHTTP(l, handler)}, nil
}

// adminToken takes the token from the configuration or the environment, and
// failing both from a file that it makes the first time.
func (g *gateway) adminToken() (string, error) {
	if g.cfg.Admin.Token.isSet() {
		return g.cfg.secret("admin.token", g.cfg.Admin.Token)
	}
	if token := os.Getenv(tokenVariable); token != "" {
		return token, nil
	}
	path := filepath.Join(g.cfg.queueDir(), "admin-token")
	g.logger.Info("the admin token is in a file; a browser asks for it as the password", "file", path)
	token, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(token) == 0 {
		token = []byte(rand.Text() + "\n")
		err = os.WriteFile(path, token, 0o600)
	}
	return string(token), err
}

func (g *gateway) serveHTTP(l net.Listener, handler http.Handler) task {
	const shutdownTimeout = 5 * time.Second
	return func(ctx context.Context) error {
		server := &http.Server{
			Handler: handler, BaseContext: func(net.Listener) context.Context { return ctx },
			ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
			ErrorLog: slog.NewLogLogger(g.logger.Handler(), slog.LevelDebug),
		}
		failed := make(chan error, 1)
		go func() { failed <- server.Serve(l) }()
		select {
		case err := <-failed:
			return err
		case <-ctx.Done():
		}
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
		defer cancel()
		if server.Shutdown(grace) != nil {
			_ = server.Close() // a client that is cut off can ask again
		}
		if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	}
}
