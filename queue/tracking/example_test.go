package tracking_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue/tracking"
)

func Example() {
	dir, err := os.MkdirTemp("", "logs")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	track, err := tracking.Open(dir, tracking.Config{})
	check(err)
	// A watcher, a pipeline and a queue call this when it is their OnEvent.
	track.Record(envelope.Event{Kind: envelope.EventReceive, ID: "1", File: "pickup/invoice.eml"})
	track.Record(envelope.Event{Kind: envelope.EventFail, ID: "1", Reply: "550 5.1.1 Unknown user"})
	track.Record(envelope.Event{Kind: envelope.EventReport, ID: "2", Reference: "1"})
	check(track.Close())

	events, err := tracking.Search(context.Background(), dir, tracking.Query{Text: "invoice.eml"})
	check(err)
	for _, e := range events {
		fmt.Println(e.ID, e.Kind)
	}
	// Output:
	// 1 RECEIVE
	// 1 FAIL
	// 2 DSN
}

func ExampleOpenWriter() {
	dir, err := os.MkdirTemp("", "logs")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	protocolLog, err := tracking.OpenWriter(dir, "RECV", tracking.Config{MaxTotalSize: 250 << 20})
	check(err)
	fmt.Fprint(protocolLog, "#Fields: event,data\r\n<,EHLO client.example.com\r\n")
	check(protocolLog.Close())

	files, err := os.ReadDir(dir)
	check(err)
	fmt.Println(len(files), files[0].Name()[:4])
	// Output: 1 RECV
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
