package envelope_test

import (
	"context"
	"fmt"

	"github.com/mailroot/mailroot/envelope"
)

func ExampleClassify() {
	transport := envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, _ *envelope.Message) error {
		outcomes := make(envelope.RecipientErrors, len(env.Recipients))
		for i, r := range env.Recipients {
			if r.Address.Domain() != "example.net" {
				outcomes[i] = &envelope.Status{Code: 550, Enhanced: "5.1.2", Text: "Not our domain"}
			}
		}
		return outcomes
	})

	env := &envelope.Envelope{Recipients: []envelope.Recipient{{Address: "sales@example.net"}, {Address: "sales@example.org"}}}
	err := transport.Send(context.Background(), env, &envelope.Message{})
	for i, status := range envelope.Classify(err, len(env.Recipients)) {
		fmt.Println(env.Recipients[i].Address, status)
	}
	// Output:
	// sales@example.net <nil>
	// sales@example.org 550 5.1.2 Not our domain
}

func ExampleHeader_SetText() {
	var header envelope.Header
	if err := header.SetText("Subject", "Grüße"); err != nil {
		fmt.Println(err)
	}
	fmt.Println(header.Get("Subject"))
	fmt.Println(header.Text("Subject"))
	// Output:
	// =?utf-8?b?R3LDvMOfZQ==?=
	// Grüße
}

func ExampleParseAddressList() {
	const list = "Sales, North <north@example.net>; south@@example.net"
	for entry := range envelope.ParseAddressList(list) {
		fmt.Println(list[entry.Start:entry.End], entry.Address != "")
	}
	// Output:
	// north@example.net true
	// south@@example.net false
}

func ExampleWithDeliveryTrace() {
	ctx := envelope.WithDeliveryTrace(context.Background(), func(d envelope.Delivery) {
		fmt.Println(d.Remote, "said", d.Reply)
	})
	// Inside a transport's Send:
	envelope.TraceDelivery(ctx, envelope.Delivery{Remote: "mx.example.net", Reply: "250 2.0.0 Queued"})
	// Output: mx.example.net said 250 2.0.0 Queued
}
