package pickup_test

import (
	"errors"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

func ExampleParse() {
	env, msg, err := pickup.Parse(strings.NewReader("From: bob@example.com\nBcc: mary@example.net\n\nHello\n"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(env.Sender, env.Addresses())
	fmt.Println(msg.Header.Get("To"), msg.Header.Has("Bcc"))
	// Output:
	// bob@example.com [mary@example.net]
	// Undisclosed Recipients:; false
}

func ExampleParse_refusal() {
	_, _, err := pickup.Parse(strings.NewReader("From: bob@example.com\nTo: mary\n\nHello\n"))
	if refusal, ok := errors.AsType[*envelope.Refusal](err); ok && refusal.Envelope != nil {
		fmt.Println("tell", refusal.Sender, "of", refusal.Status.Enhanced, refusal.Envelope.InvalidRecipients)
	}
	// Output: tell bob@example.com of 5.1.3 [mary]
}

// With a fixed clock and ID, the same file always gives the same bytes.
func ExampleParser() {
	parser := &pickup.Parser{
		DefaultDomain: "example.com",
		Now:           func() time.Time { return time.Date(2026, 1, 6, 10, 0, 0, 0, time.UTC) },
		NewID:         func() string { return "1" },
	}
	_, msg, err := parser.Parse(strings.NewReader("From: bob@example.com\nTo: mary@example.net\n\nHello\n"))
	if err != nil {
		log.Fatal(err)
	}
	for field := range msg.Header.Fields() {
		fmt.Printf("%s: %s\n", field.Name(), field.Value())
	}
	// Output:
	// Received: from localhost by Pickup with mailroot id 1.0; Tue, 6 Jan 2026 10:00:00 +0000
	// From: bob@example.com
	// To: mary@example.net
	// Message-Id: <1@example.com>
	// Date: Tue, 6 Jan 2026 10:00:00 +0000
}
