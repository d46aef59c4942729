package protect_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/journal"
	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

func parse(file string) (*envelope.Envelope, *envelope.Message) {
	env, msg, err := pickup.Parse(strings.NewReader(file))
	if err != nil {
		panic(err)
	}
	return env, msg
}

// Encryption and prelicensing work together. Dan has no certificate.
func Example() {
	smime := must(protect.NewSMIME(protect.SMIMEConfig{
		Keys:       []tls.Certificate{identity("gateway")}, // from tls.LoadX509KeyPair
		Recipients: certificates("ann", "bob"),             // from protect.ReadCertificates
	}))
	payroll := agent.New("payroll", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
		if m.Envelope.Sender == "payroll@example.com" {
			protect.Mark(m, "confidential")
		}
		return nil
	}})
	pipeline := must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{
		payroll,
		must(protect.NewEncryption(protect.EncryptionConfig{Protector: smime})),
		must(protect.NewPrelicensing(protect.PrelicensingConfig{Protector: smime})),
	}}))

	env, msg := parse("From: payroll@example.com\nTo: ann@example.com, dan@example.com\nBcc: bob@example.com\n\nFigures\n")
	for _, r := range must(pipeline.Process(context.Background(), env, msg)) {
		fmt.Println(r.Fate, r.Envelope.Addresses(), must(agent.Parts(r.Message)).MediaType())
	}
	// Unordered output:
	// deliver [ann@example.com] application/pkcs7-mime
	// deliver [bob@example.com] application/pkcs7-mime
	// fail [dan@example.com] application/pkcs7-mime
}

func ExampleNewDecryption() {
	ctx := context.Background()
	smime := must(protect.NewSMIME(protect.SMIMEConfig{Keys: []tls.Certificate{identity("gateway")}}))
	reader := agent.New("reader", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
		text, _, err := must(m.Parts()).Text(100)
		fmt.Println("the agent reads:", strings.TrimSpace(text))
		return err
	}})
	decryption := must(protect.NewDecryption(protect.DecryptionConfig{Protector: smime}))
	pipeline := must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{reader, decryption}}))

	env, msg := parse("From: app@example.com\nTo: ann@example.com\n\nFigures\n")
	results := must(pipeline.Process(ctx, env, must(smime.Seal(ctx, msg, ""))))
	fmt.Println("what leaves is:", must(agent.Parts(results[0].Message)).MediaType())
	// Output:
	// the agent reads: Figures
	// what leaves is: application/pkcs7-mime
}

func ExampleNewJournalDecryption() {
	ctx := context.Background()
	smime := must(protect.NewSMIME(protect.SMIMEConfig{Keys: []tls.Certificate{identity("gateway")}}))
	pipeline := must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{
		must(journal.New(journal.Config{Rules: []journal.Rule{{Mailbox: "journal@example.com"}}})),
		must(protect.NewJournalDecryption(protect.JournalDecryptionConfig{Protector: smime})),
	}}))

	env, msg := parse("From: app@example.com\nTo: ann@example.com\n\nFigures\n")
	report := must(pipeline.Process(ctx, env, must(smime.Seal(ctx, msg, ""))))[1]
	for _, part := range must(agent.Parts(report.Message)).Children()[1:] {
		fmt.Println("attached:", part.Children()[0].MediaType())
	}
	// Output:
	// attached: application/pkcs7-mime
	// attached: text/plain
}
