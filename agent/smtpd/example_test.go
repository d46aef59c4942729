package smtpd_test

import (
	"context"
	"crypto/subtle"
	"crypto/tls"
	"fmt"
	"log"
	"net"
	"net/netip"
	"net/smtp"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
)

// show is a transport that prints what it gets.
func show(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	fmt.Printf("%s for %s, relay rule %q\n", msg.Header.Text("Subject"), env.Addresses(), env.Origin.RelayRule)
	return nil
}

// sendThrough runs the server for as long as it takes to send a message to each address.
func sendThrough(server *smtpd.Server, recipients ...string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		defer stop()
		for _, to := range recipients {
			if err := smtp.SendMail(l.Addr().String(), nil, "app@example.com", []string{to}, []byte("Subject: Hello\r\n")); err != nil {
				fmt.Printf("%.3s for [%s]\n", err, to)
			}
		}
	}()
	if err := server.Serve(ctx, l); err != nil {
		log.Fatal(err)
	}
}

// Strangers can write only to known users in the accepted domains.
func Example() {
	directory, err := agent.NewStaticDirectory(agent.Entry{Address: "mary@example.net"})
	if err != nil {
		log.Fatal(err)
	}
	pipeline, err := agent.NewPipeline(agent.Config{
		Domains:   map[string]agent.DomainKind{"example.net": agent.Authoritative},
		Directory: directory,
	})
	if err != nil {
		log.Fatal(err)
	}
	server := &smtpd.Server{Pipeline: pipeline, Transport: pipeline.Then(envelope.TransportFunc(show))}
	sendThrough(server, "mary@example.net", "nobody@example.net", "john@example.org")
	// Output:
	// Hello for [mary@example.net], relay rule ""
	// 550 for [nobody@example.net]
	// 550 for [john@example.org]
}

func ExampleRelay() {
	server := &smtpd.Server{
		Transport: envelope.TransportFunc(show),
		Relay:     smtpd.Relay{Networks: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}},
	}
	sendThrough(server, "john@example.org")
	// Output: Hello for [john@example.org], relay rule "network 127.0.0.0/8"
}

func ExampleServer_onEvent() {
	server := &smtpd.Server{
		Transport: envelope.TransportFunc(show),
		OnEvent:   func(e envelope.Event) { fmt.Println(e.Kind, e.Origin.IP, e.Reply) },
	}
	sendThrough(server, "john@example.org")
	// Output:
	// FAIL 127.0.0.1 550 5.7.1 Unable to relay
	// 550 for [john@example.org]
}

// A submission port, with implicit TLS and a login.
func ExampleServer_ServeTLS() {
	cert, err := tls.LoadX509KeyPair("cert.pem", "key.pem")
	if err != nil {
		log.Fatal(err)
	}
	tokens := map[string][]byte{} // long random ones; passwords need a slow hash
	server := &smtpd.Server{
		Transport:   envelope.TransportFunc(show),
		TLSConfig:   &tls.Config{Certificates: []tls.Certificate{cert}},
		RequireAuth: true,
		Authenticator: smtpd.AuthenticatorFunc(func(_ context.Context, username, password string) (string, error) {
			if subtle.ConstantTimeCompare(tokens[username], []byte(password)) != 1 {
				return "", smtpd.ErrBadCredentials
			}
			return username, nil
		}),
	}
	l, err := net.Listen("tcp", "127.0.0.1:465")
	if err != nil {
		log.Fatal(err)
	}
	log.Print(server.ServeTLS(context.Background(), l))
}
