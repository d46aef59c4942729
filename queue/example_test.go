package queue_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func printer(name string) envelope.Transport {
	return envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		fmt.Println(name, "got", msg.Header.Get("Subject"), "for", env.Addresses())
		return nil
	})
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "queue")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	q, err := queue.Open(dir, queue.Config{Transport: printer("the transport")})
	check(err)
	defer func() { check(q.Close()) }()

	env, msg, err := pickup.Parse(strings.NewReader("From: billing@example.com\nTo: sales@example.net\nSubject: Invoice\n\nHello\n"))
	check(err)
	check(q.Send(ctx, env, msg)) // now it would survive a power cut
	check(q.Drain(ctx))          // a server calls Run instead
	// Output: the transport got Invoice for [sales@example.net]
}

func ExampleQueue_Redirect() {
	ctx := context.Background()
	broken := envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error {
		return errors.New("connection refused")
	})
	q, err := queue.Open("", queue.Config{
		Store:     queue.MemoryStore(),
		Transport: broken,
		Hops:      map[string]queue.Hop{"backup": {Transport: printer("backup"), Concurrency: 2}},
	})
	check(err)
	defer func() { check(q.Close()) }()
	env, msg, err := pickup.Parse(strings.NewReader("From: billing@example.com\nTo: sales@example.net\nSubject: Invoice\n\nHello\n"))
	check(errors.Join(err, q.Send(ctx, env, msg), q.Drain(ctx)))

	stuck, err := q.List(ctx, queue.Filter{Error: "refused"}, queue.Page{})
	check(err)
	fmt.Println(stuck[0].State, "after", stuck[0].Attempts, "attempt")

	_, err = q.Redirect(ctx, queue.Filter{Hop: envelope.DefaultHop}, "backup")
	check(errors.Join(err, q.Drain(ctx)))
	// Output:
	// retry after 1 attempt
	// backup got Invoice for [sales@example.net]
}

func ExampleQueue_Remove() {
	ctx := context.Background()
	q, err := queue.Open("", queue.Config{Store: queue.MemoryStore(), Transport: printer("the transport")})
	check(err)
	defer func() { check(q.Close()) }()
	for _, sender := range []envelope.Address{"a@junk.example", "billing@example.com", "b@junk.example"} {
		check(q.Send(ctx, &envelope.Envelope{Sender: sender, Recipients: []envelope.Recipient{{Address: "sales@example.net"}}}, &envelope.Message{}))
	}

	result, err := q.Remove(ctx, queue.Filter{SenderDomain: "junk.example"})
	check(err)
	summary, err := q.Summarize(ctx, queue.Filter{})
	check(err)
	fmt.Println(result.Changed, "removed,", summary.Count, "left")
	// Output: 2 removed, 1 left
}
