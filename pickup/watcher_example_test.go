package pickup_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/replay"
)

// directoryWith makes a temporary directory that holds one message file.
func directoryWith(content string) (dir string, remove func()) {
	dir, err := os.MkdirTemp("", "mail")
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, "message.eml"), []byte(content), 0o600)
	}
	if err != nil {
		log.Fatal(err)
	}
	return dir, func() { _ = os.RemoveAll(dir) }
}

func ExampleDirectoryWatcher_Run() {
	dir, remove := directoryWith("From: app@example.com\nTo: mary@example.net\nSubject: Hello\n\nHello, Mary.\n")
	defer remove()

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	watcher := &pickup.DirectoryWatcher{
		Dir: dir,
		Transport: envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
			fmt.Println(env.Sender, "to", env.Addresses(), "about", msg.Header.Text("Subject"))
			stop() // a real host stops on a signal
			return nil
		}),
	}
	fmt.Println(watcher.Run(ctx))
	// Output:
	// app@example.com to [mary@example.net] about Hello
	// <nil>
}

// A permanent failure goes back to the sender through the same transport.
func ExampleDirectoryWatcher_Drain() {
	dir, remove := directoryWith("From: app@example.com\nTo: gone@example.net\n\nHello.\n")
	defer remove()

	watcher := &pickup.DirectoryWatcher{
		Dir: dir,
		Transport: envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, _ *envelope.Message) error {
			if env.Recipients[0].Address == "gone@example.net" {
				return &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such user"}
			}
			return nil
		}),
		OnEvent: func(e envelope.Event) { fmt.Println(e.Kind, e.Recipients) },
	}
	fmt.Println(watcher.Drain(context.Background()))
	// Output:
	// RECEIVE [gone@example.net]
	// FAIL [gone@example.net]
	// DSN [app@example.com]
	// <nil>
}

// A Pickup and a Replay directory share one allowance.
func ExamplePerMinute() {
	pickupDir, removePickup := directoryWith("From: app@example.com\nTo: mary@example.net\n\nHello.\n")
	defer removePickup()
	replayDir, removeReplay := directoryWith("X-Sender: <app@example.com>\nX-Receiver: <ann@example.net>\nSubject: Hello\n\nHello.\n")
	defer removeReplay()

	limiter := pickup.PerMinute(600)
	transport := envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, _ *envelope.Message) error {
		fmt.Println(env.Origin.Source, env.Addresses())
		return nil
	})
	for _, watcher := range []*pickup.DirectoryWatcher{
		{Dir: pickupDir, Transport: transport, Limiter: limiter},
		{Dir: replayDir, Transport: transport, Limiter: limiter, Parser: &replay.Parser{}},
	} {
		if err := watcher.Drain(context.Background()); err != nil {
			fmt.Println(err)
		}
	}
	// Output:
	// Pickup [mary@example.net]
	// Replay [ann@example.net]
}
