package protect_test

import (
	"context"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/journal"
	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

func journalAll() agent.Agent {
	return must(journal.New(journal.Config{Rules: []journal.Rule{{Mailbox: "journal@example.com"}}}))
}

func TestJournalReportGetsClearCopy(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{Agents: protection(gateway(protect.SMIMEConfig{}), journalAll())})
	dir.Drop("Bcc: eve@example.com\n" + letter)
	var reports []*pickuptest.Message
	for _, m := range dir.Drain() {
		if m.Envelope.Recipients[0].Address == "journal@example.com" {
			reports = append(reports, m)
		} else if strings.Contains(m.Raw, secret) {
			t.Errorf("clear text went to %s", m.Envelope.Addresses())
		}
	}
	if len(reports) != 1 || len(reports[0].Attachments) != 2 {
		t.Fatalf("got the reports %+v", reports)
	}
	report := reports[0]
	wantHolders(t, mailtest.Message(t, string(report.Attachments[0].Content)), "gateway", "ann")
	clearCopy := mailtest.Message(t, string(report.Attachments[1].Content))
	if string(must(clearCopy.Body.Bytes())) != secret+"\r\n" || clearCopy.Header.Get("Subject") != "Plans" || !strings.Contains(report.Text, "Bcc: eve@example.com") {
		t.Errorf("got the report\n%s", report.Raw)
	}
}

func TestJournalWithAgentsDisabled(t *testing.T) {
	for disabled, deferred := range map[string]bool{"encryption": true, "prelicensing": true, "decryption": false, "journal-decryption": false} {
		pipeline := pipelineOf(protection(gateway(protect.SMIMEConfig{}), journalAll()))
		mailtest.Must(t, pipeline.SetEnabled(disabled, false))
		results, err := pipeline.Process(t.Context(), to("ann"), mailtest.Message(t, letter))
		if (err != nil) != deferred || !deferred && len(results) != 2 {
			t.Errorf("without %s: %d results, %v", disabled, len(results), err)
		}
		for _, r := range results {
			want := disabled == "decryption" && r.Envelope.Recipients[0].Address == "journal@example.com"
			if strings.Contains(mailtest.Text(t, r.Message), secret) != want {
				t.Errorf("without %s, the clear text for %s is not %t", disabled, r.Envelope.Addresses(), want)
			}
		}
	}
}

func TestClearCopyIsForTheJournalAlone(t *testing.T) {
	copier := agent.New("copier", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
		return m.AddRecipients("bob@example.com")
	}})
	p := gateway(protect.SMIMEConfig{})
	pipeline := pipelineOf(protection(p, journalAll(), copier))
	for _, r := range must(pipeline.Process(t.Context(), to("ann"), mailtest.Message(t, letter))) {
		isJournal := r.Envelope.Recipients[0].Address == "journal@example.com" && len(r.Envelope.Recipients) == 1
		text := mailtest.Text(t, r.Message)
		if strings.Contains(text, secret) != isJournal {
			t.Errorf("the clear text for %s is not %t", r.Envelope.Addresses(), isJournal)
		}
		// Nothing is added when it is resubmitted, or when a sender passes it off as a report.
		for _, env := range []*envelope.Envelope{r.Envelope, to("eve")} {
			if again := must(pipelineOf(protection(p)[1:]).Process(t.Context(), env, r.Message))[0]; mailtest.Text(t, again.Message) != text {
				t.Errorf("another pass changed the message for %s", env.Addresses())
			}
		}
	}
}

func TestClearCopyOfAwkwardMail(t *testing.T) {
	p := gateway(protect.SMIMEConfig{})
	for name, c := range map[string]struct {
		text, kind string
		sealed     bool
	}{
		"8-bit":            {"Content-Type: text/plain; charset=utf-8\n" + letter + "Grüße\n", "message/rfc822", false},
		"UTF-8 address":    {"Cc: jörg@example.com\n" + letter, "application/octet-stream", false},
		"sealed by sender": {letter, "message/rfc822", true},
	} {
		msg := mailtest.Message(t, c.text)
		if c.sealed {
			msg = must(p.Seal(t.Context(), msg, ""))
		}
		report := process(t, pipelineOf(protection(p, journalAll())), to("ann"), msg)["journal"].Message
		parts := must(agent.Parts(report)).Children()
		last := parts[len(parts)-1]
		if text, _, _ := last.Text(1 << 20); len(parts) != 3 || last.MediaType() != c.kind || !strings.Contains(text, secret) {
			t.Errorf("%s: got the report\n%s", name, mailtest.Text(t, report))
		}
	}
}

func TestQueuedMailWaitsForEncryption(t *testing.T) {
	g := agenttest.New(t, agent.Config{Agents: protection(gateway(protect.SMIMEConfig{}), journalAll())})
	mailtest.Must(t, g.Pipeline.SetEnabled("encryption", false))
	must(g.SMTP(agenttest.Insider, letter, "app@example.com", "ann@example.com", "eve@example.com", "nobody@example.com")).Expect(t, "")

	mailtest.Must(t, g.Pipeline.SetEnabled("encryption", true))
	got := g.Drain()
	wantHolders(t, got.To(t, "ann@example.com").Message, "gateway", "ann")
	wantHolders(t, got.To(t, "eve@example.com").Message, "gateway", "eve")
	report := got.To(t, "app@example.com").Text
	agenttest.Contains(t, report, "nobody@example.com", "5.7.5")
	agenttest.Lacks(t, report, secret)
}
