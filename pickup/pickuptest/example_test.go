package pickuptest_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

// Watch and RunAgent need a test; examples/fixture and examples/agent show them.
func ExampleRecorder() {
	env, msg, err := pickup.Parse(strings.NewReader("From: app@example.com\nTo: mary@example.net, gone@example.net\n\nHello.\n"))
	if err != nil {
		log.Fatal(err)
	}
	var recorder pickuptest.Recorder
	recorder.FailRecipient("gone@example.net", &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such user"})

	fmt.Println(recorder.Send(context.Background(), env, msg))
	for _, m := range recorder.Messages() {
		fmt.Print(m.Envelope.Addresses(), " got ", m.Text)
	}
	// Output:
	// 1 of 2 recipients failed, the first with: 550 5.1.1 No such user
	// [mary@example.net] got Hello.
}
