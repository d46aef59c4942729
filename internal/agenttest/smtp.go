package agenttest

import (
	"context"
	"net"
	"net/netip"
	"net/smtp"

	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// A Client is who an SMTP client is to the gateway.
type Client bool

// The clients.
const (
	Stranger Client = false
	Insider  Client = true // it may relay
)

// SMTP sends a message over a loopback socket and drains the queue. The error is the
// listener's refusal.
func (g *Gateway) SMTP(client Client, message, from string, to ...string) (Deliveries, error) {
	g.t.Helper()
	server := &smtpd.Server{Transport: g.Queue, Pipeline: g.Pipeline, Hostname: "gateway.example.com"}
	if client == Insider {
		server.Relay.Networks = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	mailtest.Must(g.t, err)
	ctx, stop := context.WithCancel(g.t.Context())
	served := make(chan error, 1)
	go func() { served <- server.Serve(ctx, listener) }()
	err = smtp.SendMail(listener.Addr().String(), nil, from, to, []byte(message))
	stop()
	mailtest.Must(g.t, <-served)
	return g.Drain(), err
}
