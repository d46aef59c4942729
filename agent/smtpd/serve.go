package smtpd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

// cancelGrace is how long connections have to end once their work is cancelled.
const cancelGrace = 5 * time.Second

// Serve takes connections from l until ctx ends, and closes l. Idle clients then get a
// 421, and those in the middle of a message have ShutdownTimeout to finish it. Serve
// returns once they have all gone: nil, unless a setting is wrong, l failed, or a call
// to the host ignored its context.
//
// Hooks and the Transport get a context with the values of ctx.
func (s *Server) Serve(ctx context.Context, l net.Listener) error { return s.serve(ctx, l, false) }

// ServeTLS is like [Server.Serve] with implicit TLS, as on port 465 (RFC 8314).
func (s *Server) ServeTLS(ctx context.Context, l net.Listener) error { return s.serve(ctx, l, true) }

func (s *Server) serve(ctx context.Context, l net.Listener, implicitTLS bool) error {
	v, err := s.start()
	if err == nil && implicitTLS && s.TLSConfig == nil {
		err = errors.New("implicit TLS needs a TLSConfig")
	}
	if err != nil {
		_ = l.Close()
		return fmt.Errorf("serve SMTP: %w", err)
	}
	stopping, stop := context.WithCancel(ctx)
	defer stop()
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	closed := make(chan struct{})
	context.AfterFunc(stopping, func() {
		_ = l.Close()
		close(closed)
	})

	p := &port{service: v, name: l.Addr().String(), implicitTLS: implicitTLS, stopping: stopping, work: work}
	err = p.accept(l)
	stop()
	<-closed
	if err = errors.Join(err, p.drain(cancel)); err != nil {
		return fmt.Errorf("serve SMTP on %s: %w", p.name, err)
	}
	return nil
}

// A port is one call of Serve.
type port struct {
	*service
	name        string
	implicitTLS bool
	stopping    context.Context // ends when no new message is to begin
	work        context.Context // ends when those under way are out of time
	sessions    sync.WaitGroup
}

func (p *port) accept(l net.Listener) error {
	var pause time.Duration
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			pause = 0
			p.sessions.Go(func() { p.handle(conn) })
			continue
		case p.stopping.Err() != nil:
			return nil
		case !passes(err):
			return err
		case pause == 0:
			p.logger.Error("cannot accept connections for now", "listener", p.name, "error", err)
		}
		pause = min(2*pause+5*time.Millisecond, time.Second)
		select {
		case <-time.After(pause):
		case <-p.stopping.Done():
		}
	}
}

// passes reports whether an error from Accept may pass, as a lack of descriptors does.
func passes(err error) bool {
	var e interface{ Temporary() bool }
	return errors.As(err, &e) && e.Temporary()
}

func (p *port) drain(cancelWork func()) error {
	done := make(chan struct{})
	go func() {
		p.sessions.Wait()
		close(done)
	}()
	var overdue <-chan time.Time
	if p.shutdownTimeout > 0 {
		overdue = time.After(p.shutdownTimeout)
	}
	select {
	case <-done:
		return nil
	case <-overdue:
	}
	p.logger.Warn("cutting off the messages that are still under way", "listener", p.name)
	cancelWork()
	select {
	case <-done:
		return nil
	case <-time.After(cancelGrace):
		return errors.New("a call to the transport, directory, authenticator or a callback ignores its context, and is still running")
	}
}
