package agent_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/replay"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// sample returns a message for the given recipients, with a text and an attachment.
func sample(recipients ...string) (*envelope.Envelope, *envelope.Message) {
	env, msg, err := replay.Parse(strings.NewReader("X-Sender: <app@example.com>\n" +
		"X-Receiver: <" + strings.Join(recipients, ">\nX-Receiver: <") + ">\n" + `Subject: Invoice
MIME-Version: 1.0
Content-Type: multipart/mixed; boundary=b

--b

Please pay.
--b
Content-Type: application/octet-stream; name=invoice.exe

MZ
--b--
`))
	check(err)
	return env, msg
}

var printer = envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	fmt.Println(env.Addresses(), msg.Header.Text("Subject"))
	return nil
})

func Example() {
	tag := agent.New("tag", agent.Hooks{
		OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
			return m.Message.Header.SetText("Subject", "[billing] "+m.Message.Header.Text("Subject"))
		},
	})
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{tag}})
	check(err)

	env, msg := sample("mary@example.net")
	check(pipeline.Then(printer).Send(context.Background(), env, msg))
	// Output: [mary@example.net] [billing] Invoice
}

func ExampleMail_Fork() {
	warn := agent.New("warn", agent.Hooks{
		OnRoutedMessage: func(_ context.Context, m *agent.Mail) error {
			outside := func(r envelope.Recipient) bool { return !m.Organization().IsInternal(r.Address) }
			m.Fork(outside, func(fork *agent.Mail) error {
				return fork.Message.Header.SetText("Subject", "Invoice from Example Ltd")
			})
			return nil
		},
	})
	pipeline, err := agent.NewPipeline(agent.Config{
		Agents:  []agent.Agent{warn},
		Domains: map[string]agent.DomainKind{"example.com": agent.Authoritative},
	})
	check(err)

	env, msg := sample("books@example.com", "mary@example.net")
	check(pipeline.Then(printer).Send(context.Background(), env, msg))
	// Output:
	// [books@example.com] Invoice
	// [mary@example.net] Invoice from Example Ltd
}

func ExampleMail_LastFork() {
	audit := agent.New("audit", agent.Hooks{
		Pins: map[agent.Hook]agent.Pin{agent.OnRoutedMessage: agent.PinLast},
		OnRoutedMessage: func(_ context.Context, m *agent.Mail) error {
			if m.Envelope.Origin.Channel == envelope.ChannelAgent {
				return nil
			}
			count := agent.State[int](m)
			if *count += len(m.Envelope.Recipients); !m.LastFork() {
				return nil
			}
			var note envelope.Message
			if err := note.Header.Set("Subject", fmt.Sprint("Sent to ", *count)); err != nil {
				return err
			}
			return m.Submit(&envelope.Envelope{Recipients: []envelope.Recipient{{Address: "audit@example.com"}}}, &note)
		},
	})
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{audit}})
	check(err)

	env, msg := sample("mary@example.net", "john@example.net")
	check(pipeline.Then(printer).Send(context.Background(), env, msg))
	// Output:
	// [audit@example.com] Sent to 2
	// [mary@example.net john@example.net] Invoice
}

func ExamplePipeline_Process() {
	directory, err := agent.NewStaticDirectory(
		agent.Entry{Address: "sales@example.com", Members: []envelope.Address{"ann@example.com", "partner@example.net"}},
		agent.Entry{Address: "ann@example.com"},
	)
	check(err)
	pipeline, err := agent.NewPipeline(agent.Config{
		Domains:   map[string]agent.DomainKind{"example.com": agent.Authoritative},
		Directory: directory,
		Routes: []agent.Route{
			{AddressSpace: "example.com", Hop: "mailboxes"},
			{AddressSpace: "*", Hop: "internet"},
		},
	})
	check(err)

	env, msg := sample("sales@example.com", "nobody@example.com")
	results, err := pipeline.Process(context.Background(), env, msg)
	check(err)
	for _, r := range results {
		if r.Fate == agent.FateDeliver {
			fmt.Println(r.Envelope.Addresses(), "to", r.Envelope.Recipients[0].Hop)
		} else {
			fmt.Println(r.Envelope.Addresses(), r.Fate, r.Status)
		}
	}
	// Output:
	// [ann@example.com] to mailboxes
	// [partner@example.net] to internet
	// [nobody@example.com] fail 550 5.1.1 User unknown
}

func ExampleRelease() {
	hold := agent.New("hold", agent.Hooks{
		OnSubmittedMessage: func(context.Context, *agent.Mail) error { return agent.Quarantine("looks odd") },
	})
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{hold}})
	check(err)

	env, msg := sample("mary@example.net")
	results, err := pipeline.Process(context.Background(), env, msg)
	check(err)
	held := results[0]
	fmt.Println(held.Fate, held.Envelope.Properties[agent.PropertyQuarantineReason])

	agent.Release(held.Envelope)
	results, err = pipeline.Process(context.Background(), held.Envelope, held.Message)
	check(err)
	fmt.Println(results[0].Fate)
	// Output:
	// quarantine looks odd
	// deliver
}

func ExampleEditParts() {
	_, msg := sample("mary@example.net")
	check(agent.EditParts(msg, func(root *agent.Part) error {
		for part := range root.All() {
			if strings.HasSuffix(part.Filename(), ".exe") {
				return part.Replace("text/plain", "removed.txt", envelope.NewBody([]byte("A program was removed.")))
			}
		}
		return nil
	}))

	root, err := agent.Parts(msg)
	check(err)
	for _, part := range root.Children() {
		text, _, err := part.Text(1000)
		check(err)
		fmt.Printf("%q %s\n", part.Filename(), text)
	}
	// Output:
	// "" Please pay.
	// "removed.txt" A program was removed.
}

func ExampleReceiver() {
	block := agent.New("block", agent.Hooks{
		OnRcptToCommand: func(_ context.Context, _ *agent.Session, r *envelope.Recipient) error {
			if r.Address.Local() == "trap" {
				return agent.Reject(550, "5.1.1", "User unknown")
			}
			return nil
		},
	})
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{block}})
	check(err)

	// What an SMTP server does for one connection.
	ctx := context.Background()
	r := pipeline.NewReceiver(agent.Client{Remote: netip.MustParseAddrPort("192.0.2.1:40000")}, pipeline.Then(printer))
	defer r.Disconnect(ctx)
	check(r.Connect(ctx))
	check(r.Ehlo(ctx, "client.example.org"))
	env := &envelope.Envelope{Sender: "app@example.org"}
	check(r.Mail(ctx, env))
	for _, recipient := range []envelope.Recipient{{Address: "trap@example.com"}, {Address: "ann@example.com"}} {
		if err := r.Rcpt(ctx, &recipient); err != nil {
			fmt.Println(envelope.Classify(err, 1)[0].Reply())
			continue
		}
		env.Recipients = append(env.Recipients, recipient)
	}
	check(r.Data(ctx))
	_, msg := sample("ann@example.com")
	check(r.EndOfHeaders(ctx, msg.Header))
	check(r.EndOfData(ctx, msg.Body))
	// Output:
	// 550 5.1.1 User unknown
	// [ann@example.com] Invoice
}
