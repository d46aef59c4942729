package smtp_test

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue/smtp"
)

func ExampleClient_Send() {
	client, err := smtp.New(smtp.Config{SmartHost: "localhost:25", Dial: dialToyServer})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = client.Close() }()

	env := &envelope.Envelope{
		Sender:     "app@example.com",
		Recipients: []envelope.Recipient{{Address: "sales@example.net"}, {Address: "nobody@example.net"}},
	}
	msg := &envelope.Message{Body: envelope.NewBody([]byte("Hello\r\n"))}
	ctx := envelope.WithDeliveryTrace(context.Background(), func(d envelope.Delivery) {
		fmt.Println(d.Recipients, d.Reply)
	})
	for i, status := range envelope.Classify(client.Send(ctx, env, msg), len(env.Recipients)) {
		if status != nil {
			fmt.Println(env.Recipients[i].Address, status.Reply())
		}
	}
	// Output:
	// [sales@example.net] 250 2.0.0 Queued
	// nobody@example.net 550 5.1.1 No such user
}

func ExampleNew_oauth2() {
	client, err := smtp.New(smtp.Config{
		SmartHost: "smtp.example.com:587",
		Username:  "app@example.com",
		Token: func(context.Context) (string, error) { // another program keeps the file fresh
			token, err := os.ReadFile("/run/secrets/smtp-token")
			return strings.TrimSpace(string(token)), err
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(client.Close())
	// Output: <nil>
}

// With no smart host, mail goes to each recipient's mail exchangers.
func ExampleNew_mailExchangers() {
	client, err := smtp.New(smtp.Config{Hostname: "out.example.com", Resolver: testZone()})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = client.Close() }()

	env := &envelope.Envelope{Recipients: []envelope.Recipient{{Address: "sales@null.example"}}}
	fmt.Println(envelope.Classify(client.Send(context.Background(), env, &envelope.Message{}), 1)[0])
	// Output: 556 5.1.10 The domain null.example accepts no mail
}

// dialToyServer stands in for the network.
func dialToyServer(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	go func() {
		fmt.Fprint(far, "220 Ready\r\n")
		for lines := bufio.NewScanner(far); lines.Scan(); {
			reply := "250 OK"
			if strings.Contains(lines.Text(), "<nobody@") {
				reply = "550 5.1.1 No such user"
			} else if lines.Text() == "DATA" {
				fmt.Fprint(far, "354 Go on\r\n")
				for lines.Scan() && lines.Text() != "." {
					continue
				}
				reply = "250 2.0.0 Queued"
			}
			fmt.Fprint(far, reply+"\r\n")
		}
	}()
	return near, nil
}
