package filter_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// explain returns a pipeline that prints each decision.
func explain(agents ...agent.Agent) *agent.Pipeline {
	pipeline, err := agent.NewPipeline(agent.Config{Agents: agents, OnEvent: func(e envelope.Event) {
		if e.Kind == envelope.EventAgent {
			fmt.Printf("%s: %s: %s\n", e.Agent, e.Action, e.Reason)
		}
	}})
	check(err)
	return pipeline
}

// pickUp takes the text of a Pickup file through the agent.
func pickUp(a agent.Agent, file string) []agent.Result {
	env, msg, err := pickup.Parse(strings.NewReader(file))
	check(err)
	results, err := explain(a).Process(context.Background(), env, msg)
	check(err)
	return results
}

// connect plays an SMTP server that has a client at the given address.
func connect(pipeline *agent.Pipeline, ip string) *agent.Receiver {
	sink := envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error { return nil })
	return pipeline.NewReceiver(agent.Client{Remote: netip.AddrPortFrom(netip.MustParseAddr(ip), 49152), Helo: "mail.example.org"}, sink)
}

// offer has the client send one message, and returns the first refusal.
func offer(r *agent.Receiver) error {
	env, msg, err := pickup.Parse(strings.NewReader("From: bob@example.org\nTo: mary@example.com\nSubject: Cheap watches\n\nHello\n"))
	check(err)
	env.Origin = envelope.Origin{}
	return transact(context.Background(), r, env, msg)
}

func ExampleNewConnection() {
	connection, err := filter.NewConnection(filter.ConnectionConfig{
		BlockProviders: []filter.DNSList{{Zone: "bl.example.net"}},
		Resolver:       zone{"A 7.2.0.192.bl.example.net.": {"127.0.0.2"}}, // leave out to use the DNS
	})
	check(err)
	pipeline := explain(connection)
	_ = offer(connect(pipeline, "192.0.2.7"))

	check(connection.AllowList().Add(filter.IPEntry{Network: "192.0.2.0/24", Reason: "a partner"}))
	check(offer(connect(pipeline, "192.0.2.7")))
	// Output:
	// connection-filter: disconnect: bl.example.net lists 192.0.2.7 as 127.0.0.2: 550 5.7.1 Mail from 192.0.2.7 is blocked by a DNS list
	// connection-filter: allow: 192.0.2.0/24 is on the allow list: a partner
}

func ExampleNewSender() {
	sender, err := filter.NewSender(filter.SenderConfig{Blocked: []string{"*.example.org"}, Directories: true})
	check(err)
	results := pickUp(sender, "From: offers@news.example.org\nTo: mary@example.com\n\nHello\n")
	fmt.Println(results[0].Fate)
	// Output:
	// sender-filter: disconnect: the sender <offers@news.example.org> is blocked by "*.example.org": 554 5.1.0 Sender Denied
	// fail
}

func ExampleNewRecipient() {
	recipient, err := filter.NewRecipient(filter.RecipientConfig{Blocked: []string{"all@example.com"}, Directories: true})
	check(err)
	for _, result := range pickUp(recipient, "From: app@example.com\nTo: mary@example.com, all@example.com\n\nHello\n") {
		fmt.Println(result.Fate, result.Envelope.Addresses())
	}
	// Unordered output:
	// recipient-filter: reject: the recipient is blocked by "all@example.com": 550 5.1.1 User unknown
	// deliver [mary@example.com]
	// fail [all@example.com]
}

func ExampleNewSenderID() {
	senderID, err := filter.NewSenderID(filter.SenderIDConfig{
		MailFrom: true,
		Resolver: zone{"TXT example.org.": {"v=spf1 ip4:192.0.2.0/24 -all"}}, // leave out to use the DNS
	})
	check(err)
	pipeline := explain(senderID)
	check(offer(connect(pipeline, "192.0.2.7")))
	check(offer(connect(pipeline, "203.0.113.9")))
	// Output:
	// sender-id: stamp: Pass for mailfrom <bob@example.org> from 192.0.2.7: example.org permits the client
	// sender-id: stamp: Fail for mailfrom <bob@example.org> from 203.0.113.9: example.org does not permit the client
}

func ExampleNewContent() {
	content, err := filter.NewContent(filter.ContentConfig{
		BlockPhrases: []string{"cheap watches"},
		Score: func(_ context.Context, m *agent.Mail) (int, error) {
			if strings.HasSuffix(m.Message.Header.Text("Subject"), "!!!") {
				return 6, nil
			}
			return 0, nil
		},
		QuarantineAt: 6,
		Directories:  true,
	})
	check(err)
	pickUp(content, "From: app@example.com\nTo: mary@example.com\nContent-Type: text/html\n\n<p>CHEAP wat<b>ch</b>es</p>\n")
	pickUp(content, "From: app@example.com\nTo: mary@example.com\nSubject: Act now!!!\n\nHello\n")
	// Output:
	// content-filter: reject: SCL 9, as it has the block phrase "cheap watches": 550 5.7.1 Message rejected as spam
	// content-filter: quarantine: SCL 6, as Score gave it: likely spam
}

func ExampleNewAttachment() {
	attachment, err := filter.NewAttachment(filter.AttachmentConfig{Directories: true})
	check(err)
	results := pickUp(attachment, `From: app@example.com
To: mary@example.com
Content-Type: multipart/mixed; boundary=b

--b

Please pay.
--b
Content-Type: application/pdf; name=invoice.pdf
Content-Transfer-Encoding: base64

TVqQAAMAAAAEAAAA
--b--
`)
	root, err := agent.Parts(results[0].Message)
	check(err)
	fmt.Println(root.Children()[1].Filename())
	// Output:
	// attachment-filter: strip: "invoice.pdf": its content (exe) is blocked by "*.exe"
	// invoice.pdf.txt
}

func ExampleNewProtocolAnalysis() {
	connection, err := filter.NewConnection(filter.ConnectionConfig{})
	check(err)
	content, err := filter.NewContent(filter.ContentConfig{BlockPhrases: []string{"cheap watches"}})
	check(err)
	analysis, err := filter.NewProtocolAnalysis(filter.ProtocolAnalysisConfig{
		Connection: connection,
		Resolver:   zone{}, // leave out to use the DNS
	})
	check(err)
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{connection, content, analysis}})
	check(err)

	for range 20 {
		_ = offer(connect(pipeline, "2001:db8::7"))
	}
	fmt.Println(connection.BlockList().Entries()[0].Network)
	fmt.Println(envelope.Classify(offer(connect(pipeline, "2001:db8::8")), 1)[0].Reply())
	// Output:
	// 2001:db8::/64
	// 550 5.7.1 Mail from 2001:db8::8 is blocked
}
