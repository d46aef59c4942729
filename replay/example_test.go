package replay_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/replay"
)

func ExampleParse() {
	env, msg, err := replay.Parse(strings.NewReader(`X-Sender: <bob@example.com> RET=HDRS
X-Receiver: <mary@example.net> NOTIFY=NEVER
Subject: Hello

The body.
`))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(env.Sender, env.Return, env.Addresses(), env.Recipients[0].Notify, msg.Header.Get("Subject"))
	// Output: bob@example.com HDRS [mary@example.net] NEVER Hello
}

func ExampleWrite() {
	env := &envelope.Envelope{Sender: "bob@example.com", Recipients: []envelope.Recipient{{Address: "mary@example.net"}}}
	env.SetProperty("billing.invoice", "no 7")
	msg := &envelope.Message{Body: envelope.NewBody([]byte("The body.\r\n"))}

	var file strings.Builder
	if err := replay.Write(&file, env, msg); err != nil {
		log.Fatal(err)
	}
	fmt.Print(strings.ReplaceAll(file.String(), "\r\n", "\n"))
	// Output:
	// X-Sender: <bob@example.com>
	// X-Receiver: <mary@example.net>
	// X-CreatedBy: mailroot
	// X-Mailroot-Format: 1
	// X-Mailroot-Envelope: property.billing.invoice=no+207
	// X-EndOfInjectedXHeaders: 160
	//
	// The body.
}

func ExampleDropDirectory() {
	dir, err := os.MkdirTemp("", "drop")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	drop := &replay.DropDirectory{Dir: dir, Quota: 1 << 30}
	env := &envelope.Envelope{Sender: "bob@example.com", Recipients: []envelope.Recipient{{Address: "mary@example.net"}}}
	err = drop.Send(context.Background(), env, &envelope.Message{Body: envelope.NewBody([]byte("The body.\r\n"))})
	files, _ := filepath.Glob(filepath.Join(dir, "*.eml"))
	fmt.Println(len(files), err)
	// Output: 1 <nil>
}
