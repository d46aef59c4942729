// Listener takes mail for example.net on 127.0.0.1:2525, and saves each message in the
// directory "drop". It refuses mail for any other domain. Try it with:
//
//	swaks --server 127.0.0.1:2525 --from app@example.com --to mary@example.net
package main

import (
	"context"
	"log"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/replay"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	pipeline, err := agent.NewPipeline(agent.Config{
		Domains: map[string]agent.DomainKind{"example.net": agent.Authoritative},
	})
	if err != nil {
		return err
	}
	server := &smtpd.Server{
		Hostname:  "mx.example.net",
		Pipeline:  pipeline,
		Transport: pipeline.Then(&replay.DropDirectory{Dir: "drop"}),
		Logger:    slog.Default(),
		OnEvent: func(e envelope.Event) {
			slog.Info(string(e.Kind), "from", e.Sender, "to", e.Recipients, "reply", e.Reply)
		},
	}
	l, err := net.Listen("tcp", "127.0.0.1:2525")
	if err != nil {
		return err
	}
	slog.Info("listening", "address", l.Addr())
	return server.Serve(ctx, l)
}
