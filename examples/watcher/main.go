// Watcher shows a Pickup directory embedded in a program. It prints each message
// that is dropped into the directory, and then deletes the file, until it is
// interrupted.
//
//	go run ./examples/watcher mail/pickup
package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: watcher DIRECTORY")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := watch(ctx, os.Args[1], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "watcher:", err)
		os.Exit(1)
	}
}

func watch(ctx context.Context, dir string, out io.Writer) error {
	// Your own transport goes here. Once it returns nil, the file is deleted.
	show := func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		if _, err := fmt.Fprintf(out, "=== from <%s> to %v\n", env.Sender, env.Addresses()); err != nil {
			return err
		}
		_, err := msg.WriteTo(out)
		return err
	}
	watcher := &pickup.DirectoryWatcher{
		Dir:         dir,
		Transport:   envelope.TransportFunc(show),
		Concurrency: 1, // so that messages are not printed into each other
		Logger:      slog.Default(),
	}
	return watcher.Run(ctx)
}
