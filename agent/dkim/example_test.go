package dkim_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

func ExampleSigner_Wrap() {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)) // or from dkim.ParseKey
	key := dkim.Key{Domain: "example.com", Selector: "mail", Signer: private}
	fmt.Println("publish:", must(key.Record()))

	signer := must(dkim.NewSigner(dkim.SignerConfig{Keys: []dkim.Key{key}}))
	hop := signer.Wrap(envelope.TransportFunc(func(_ context.Context, _ *envelope.Envelope, msg *envelope.Message) error {
		fmt.Println("signed:", msg.Header.Has("DKIM-Signature"))
		return nil
	}))
	env, msg, err := pickup.Parse(strings.NewReader("From: app@example.com\nTo: mary@example.net\n\nHello\n"))
	if err == nil {
		err = hop.Send(context.Background(), env, msg)
	}
	fmt.Println(err)
	// Output:
	// publish: v=DKIM1; k=ed25519; p=O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik=
	// signed: true
	// <nil>
}

func ExampleNewVerifier() {
	key := edKey("example.com")
	verifier := must(dkim.NewVerifier(dkim.VerifierConfig{
		Hostname:    "mx.example.net",
		Resolver:    zone(key), // leave it out to use the DNS
		Directories: true,
	}))
	pipeline := must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{verifier}}))
	inbound := pipeline.Then(envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		fmt.Printf("%.46s\n", msg.Header.Get("Authentication-Results"))
		fmt.Println("signed by:", env.Properties[dkim.PropertyDomains])
		return nil
	}))

	signer := must(dkim.NewSigner(dkim.SignerConfig{Keys: []dkim.Key{key}}))
	env, msg, err := pickup.Parse(strings.NewReader("From: app@example.com\nTo: mary@example.net\n\nHello\n"))
	if err == nil {
		err = signer.Wrap(inbound).Send(context.Background(), env, msg)
	}
	fmt.Println(err)
	// Output:
	// mx.example.net; dkim=pass header.d=example.com
	// signed by: example.com
	// <nil>
}
