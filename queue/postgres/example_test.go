package postgres_test

import (
	"context"
	"log"
	"os"
	"os/signal"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/postgres"
)

// Every machine that runs this program works on the same queue.
func ExampleStore() {
	q, err := queue.Open("", queue.Config{
		// The password comes from PGPASSWORD or the password file.
		Store: postgres.Store(postgres.Config{URL: "postgres://mailroot@db.example.com/mail?sslmode=verify-full"}),
		Transport: envelope.TransportFunc(func(_ context.Context, _ *envelope.Envelope, msg *envelope.Message) error {
			_, err := msg.WriteTo(os.Stdout)
			return err
		}),
	})
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = q.Close() }()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := q.Run(ctx); err != nil {
		log.Print(err)
	}
}
