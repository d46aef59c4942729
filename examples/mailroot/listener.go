package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/agent/smtpd"
)

type listenerConfig struct {
	smtpd.Server
	// Listen offers STARTTLS if there is a certificate, and ListenTLS starts with the handshake.
	Listen, ListenTLS []string
	certificateConfig
	// Accounts gives each name the hash of its password.
	Accounts             map[string]string
	ProtocolLog          bool
	Hostname, Postmaster hidden
}

// listeners opens the SMTP ports, and returns the tasks that serve them.
func (g *gateway) listeners() ([]task, error) {
	settings := &g.cfg.Listener
	if len(settings.Listen)+len(settings.ListenTLS) == 0 {
		return nil, nil
	}
	server, err := g.smtpServer(settings)
	if err != nil {
		return nil, usagef("listener: %w", err)
	}
	var tasks []task
	for i, address := range slices.Concat(settings.Listen, settings.ListenTLS) {
		l, err := g.listen("SMTP", address)
		if err != nil {
			return nil, err
		}
		serve := server.Serve
		if i >= len(settings.Listen) {
			serve = server.ServeTLS
		}
		tasks = append(tasks, func(ctx context.Context) error { return serve(ctx, l) })
	}
	return tasks, nil
}

func (g *gateway) listen(what, address string) (net.Listener, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, usagef("the %s address must be HOST:PORT or :PORT: %w", what, err)
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("the %s address: %w", what, err)
	}
	g.logger.Info("listening", "for", what, "address", l.Addr().String())
	return l, nil
}

func (g *gateway) smtpServer(settings *listenerConfig) (server *smtpd.Server, err error) {
	server = &settings.Server
	server.Transport, server.Pipeline, server.OnEvent, server.Logger = g.queue, g.pipeline, g.record, g.logger
	server.Hostname, server.Postmaster = g.cfg.Hostname, g.cfg.Postmaster
	server.SpoolDir = g.cfg.dir(cmp.Or(server.SpoolDir, g.cfg.Queue.Dir), "queue")
	if server.TLSConfig, err = g.serverTLS(settings.certificateConfig); err != nil {
		return nil, err
	}
	if server.TLSConfig == nil && (len(settings.Accounts) > 0 || len(settings.ListenTLS) > 0) {
		return nil, errors.New("accounts and listen_tls need cert_file and key_file")
	}
	if len(settings.Accounts) > 0 {
		if server.Authenticator, err = newAccounts(settings.Accounts); err != nil {
			return nil, err
		}
	}
	if settings.ProtocolLog {
		if server.ProtocolLog, err = g.openProtocolLog(); err != nil {
			return nil, err
		}
	}
	return server, nil
}

// serverTLS returns nil if no certificate is set. The files are read again when
// they change, so that a renewal needs no restart.
func (g *gateway) serverTLS(files certificateConfig) (*tls.Config, error) {
	if files == (certificateConfig{}) {
		return nil, nil
	}
	modified := func() (t time.Time) {
		if info, err := os.Stat(g.cfg.file(files.CertFile)); err == nil {
			t = info.ModTime()
		}
		return t
	}
	loadedAt := modified()
	certificate, err := g.cfg.certificate(files)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	return &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		mu.Lock()
		defer mu.Unlock()
		if now := modified(); !now.Equal(loadedAt) {
			if renewed, err := g.cfg.certificate(files); err == nil {
				certificate, loadedAt = renewed, now
			} else {
				g.logger.Warn("cannot read the new certificate; the old one stays in use", "error", err)
			}
		}
		return new(certificate), nil
	}}, nil
}
