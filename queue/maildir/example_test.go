package maildir_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue/maildir"
)

func ExampleTransport() {
	root, err := os.MkdirTemp("", "mailboxes")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(root) }()

	env := &envelope.Envelope{Sender: "app@example.com", Recipients: []envelope.Recipient{{Address: "sales@example.net"}}}
	msg := &envelope.Message{Body: envelope.NewBody([]byte("Hello\r\n"))}
	fmt.Println(maildir.Transport{Root: root}.Send(context.Background(), env, msg))

	unread, _ := os.ReadDir(filepath.Join(root, "example.net", "sales", "new"))
	fmt.Println(len(unread), "unread")
	// Output:
	// <nil>
	// 1 unread
}

func ExampleTransport_Dir() {
	dir, err := maildir.Transport{Root: "mail"}.Dir("Sales/North@example.net")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(filepath.ToSlash(dir))
	// Output: mail/example.net/sales%2fnorth
}
