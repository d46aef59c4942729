package journal_test

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/journal"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

type addresses = []envelope.Address

const (
	archive = "journal@example.org"
	mixed   = "From: ann@example.com\nTo: bob@example.com, eve@example.net\nMessage-ID: <1@example.com>\nSubject: Hello\n\nSome text.\n"
)

var (
	everything = journal.Config{Rules: []journal.Rule{{Mailbox: archive}}}
	outside    = rules.Conditions{SentToScope: rules.External}
)

func gateway(t *testing.T, config journal.Config, pipeline agent.Config, list ...rules.Rule) *agenttest.Gateway {
	t.Helper()
	j, err := journal.New(config)
	mailtest.Must(t, err)
	r, err := rules.New(rules.Config{Rules: list})
	mailtest.Must(t, err)
	pipeline.Agents = append(pipeline.Agents, j, r)
	return agenttest.New(t, pipeline)
}

func organization(t *testing.T) agent.Config {
	t.Helper()
	directory, err := agent.NewStaticDirectory(
		agent.Entry{Address: "ann@example.com"},
		agent.Entry{Address: "bob@example.com", Aliases: addresses{"robert@example.com"}},
		agent.Entry{Address: "cy@example.com"},
		agent.Entry{Address: "away@example.com", ForwardTo: addresses{"home@example.net"}},
		agent.Entry{Address: "team@example.com", Members: addresses{"inner@example.com"}, Owner: "bob@example.com"},
		agent.Entry{Address: "inner@example.com", Members: addresses{"cy@example.com"}})
	mailtest.Must(t, err)
	return agent.Config{Directory: directory}
}

// open returns the text of the one report, with LF line ends, and the bytes attached to it.
func open(t *testing.T, got agenttest.Deliveries) (text, attached string) {
	t.Helper()
	root, err := agent.Parts(got.To(t, archive).Message)
	mailtest.Must(t, err)
	parts := root.Children()
	if len(parts) != 2 || parts[1].MediaType() != "message/rfc822" {
		t.Fatalf("not a report:\n%s", got.To(t, archive).Text)
	}
	text, _, err = parts[0].Text(1 << 20)
	mailtest.Must(t, err)
	data, err := io.ReadAll(parts[1].Open())
	mailtest.Must(t, err)
	return strings.ReplaceAll(text, "\r\n", "\n"), string(data)
}

func TestDroppedFileGetsOneReportWithEveryRecipient(t *testing.T) {
	got := gateway(t, everything, organization(t),
		rules.Rule{Name: "copy", Then: rules.Actions{BlindCopyTo: addresses{"audit@example.org"}}},
		rules.Rule{Name: "edit", When: outside, Then: rules.Actions{PrependSubject: "[out] ", Disclaimer: &rules.Disclaimer{Text: "Example Ltd"}}},
	).Drop("From: ann@example.com\nTo: robert@example.com, team@example.com\nCc: away@example.com\nBcc: blind@example.net\n" +
		"Message-ID: <1@example.com>\nSubject: Hello\n\nCaf\xe9.\n")
	got.Expect(t, "audit@example.org blind@example.net bob@example.com cy@example.com home@example.net "+archive)

	text, attached := open(t, got)
	want := "Sender: ann@example.com\nSubject: Hello\nMessage-ID: <1@example.com>\n" +
		"To: bob@example.com\nTo: cy@example.com, Expanded: team@example.com\nCc: home@example.net, Forwarded: away@example.com\n" +
		"Bcc: audit@example.org\nBcc: blind@example.net\n"
	if text != want {
		t.Errorf("got:\n%s\nwant:\n%s", text, want)
	}
	if untouched := got.To(t, "bob@example.com").Text; attached != untouched {
		t.Errorf("attached:\n%s\nwant:\n%s", attached, untouched)
	}
	for _, to := range (addresses{"bob@example.com", "cy@example.com", "home@example.net"}) {
		agenttest.Lacks(t, got.To(t, to).Text, "blind@", "audit@", "journal@")
	}
	report := got.To(t, archive)
	agenttest.Contains(t, report.Text, "X-MS-Journal-Report:", "Content-Transfer-Encoding: 8bit")
	if env := report.Envelope; env.Sender != "" || !env.NeverExpire || env.Properties["journal.report"] != "true" {
		t.Errorf("the report's envelope is %+v", env)
	}
}

func TestScopeAndParty(t *testing.T) {
	for _, c := range []struct {
		scope           journal.Scope
		party, from, to envelope.Address
		want            bool
	}{
		{journal.Internal, "", "ann@example.com", "bob@example.com", true},
		{journal.Internal, "", "ann@example.com", "eve@example.net", false},
		{journal.Internal, "", "eve@example.net", "bob@example.com", false},
		{journal.External, "", "ann@example.com", "bob@example.com", false},
		{journal.External, "", "eve@example.net", "bob@example.com", true},
		{journal.External, "", "ann@example.com", "away@example.com", true},
		{journal.Global, "Ann@example.com", "ann@example.com", "eve@example.net", true},
		{journal.Global, "robert@example.com", "eve@example.net", "bob@example.com", true},
		{journal.Global, "away@example.com", "eve@example.net", "away@example.com", true},
		{journal.Global, "team@example.com", "cy@example.com", "eve@example.net", true},
		{journal.Global, "team@example.com", "eve@example.net", "cy@example.com", true},
		{journal.Global, "team@example.com", "ann@example.com", "bob@example.com", false},
		{journal.Global, "bob@example.com", "ann@example.com", "team@example.com", false}, // bob only owns it
		{journal.External, "ann@example.com", "ann@example.com", "bob@example.com", false},
	} {
		g := gateway(t, journal.Config{Rules: []journal.Rule{{Mailbox: archive, Scope: c.scope, Party: c.party}}}, organization(t))
		got := g.Send(mailtest.Envelope(c.from, c.to), mailtest.Message(t, "Subject: s\n\nbody\n"))
		if strings.Contains(got.Recipients(), archive) != c.want {
			t.Errorf("%+v: delivered to %s", c, got.Recipients())
		}
	}
}

func TestSeveralRulesShareOneReport(t *testing.T) {
	config := journal.Config{Rules: []journal.Rule{{Mailbox: archive}, {Mailbox: archive, Scope: journal.External}, {Mailbox: "legal@example.org"}}}
	got := gateway(t, config, agent.Config{}).Drop(mixed).Expect(t, "bob@example.com eve@example.net "+archive+" legal@example.org")
	if len(got) != 2 {
		t.Errorf("%d messages were sent, want the original and one report", len(got))
	}
}

func TestASenderCannotForgeOrAvoidAReport(t *testing.T) {
	env := mailtest.Envelope("ann@example.com", "bob@example.com")
	env.Origin.Channel = envelope.ChannelSMTP
	msg := mailtest.Message(t, "From: boss@example.com\nTo: bob@example.com\nX-MS-Journal-Report:\nX-MS-Exchange-Organization-Journal-Report:\n"+
		"Subject: =?utf-8?q?=C3=A9=0D=0ABcc:_fake@example.com=E2=80=A8?=\n\nbody\n")
	config := journal.Config{Rules: []journal.Rule{{Mailbox: archive, Scope: journal.External}}}
	text, _ := open(t, gateway(t, config, agent.Config{}).Send(env, msg))
	if want := "Sender: ann@example.com\nOn-Behalf-Of: boss@example.com\nSubject: é  Bcc: fake@example.com \nMessage-ID: \nRecipient: bob@example.com\n"; text != want {
		t.Errorf("got %q, want %q", text, want)
	}
}

func TestHeldAndResubmittedMailGetsNoSecondReport(t *testing.T) {
	g := gateway(t, everything, agent.Config{}, rules.Rule{Name: "hold", When: outside, Then: rules.Actions{Quarantine: true}})
	text, _ := open(t, g.Drop(mixed).Expect(t, "bob@example.com "+archive))
	agenttest.Contains(t, text, "To: bob@example.com\nTo: eve@example.net\n")
	released := g.Release().Expect(t, "eve@example.net")[0]
	g.Send(released.Envelope, released.Message).Expect(t, "eve@example.net")

	released.Envelope.Recipients = append(released.Envelope.Recipients, envelope.Recipient{Address: "new@example.net"})
	text, _ = open(t, g.Send(released.Envelope, released.Message))
	agenttest.Contains(t, text, "Bcc: new@example.net\n")
	agenttest.Lacks(t, text, "eve@")
}

func TestMailThatIsHeldWholeIsReportedOnRelease(t *testing.T) {
	g := gateway(t, everything, agent.Config{}, rules.Rule{Name: "hold", Then: rules.Actions{Quarantine: true}})
	g.Drop(mixed).Expect(t, "")
	g.Release().Expect(t, "bob@example.com eve@example.net "+archive)
}

func TestAReportStandsOrFallsWithItsMessage(t *testing.T) {
	wait := agent.New("wait", agent.Hooks{OnCategorizedMessage: func(context.Context, *agent.Mail) error { return agent.Defer(0, "later") }})
	g := gateway(t, everything, agent.Config{Agents: []agent.Agent{wait}})
	g.Drop(mixed).Expect(t, "")
	mailtest.Must(t, g.Pipeline.SetEnabled("wait", false))
	g.Drain().Expect(t, "bob@example.com eve@example.net "+archive)
}

func TestProtectedMailNeverReachesTheJournalInClear(t *testing.T) {
	encrypt := agent.New("encrypt", agent.Hooks{
		Pins: map[agent.Hook]agent.Pin{agent.OnRoutedMessage: agent.PinLast},
		OnRoutedMessage: func(_ context.Context, m *agent.Mail) error {
			if m.Required("protect.encrypt") {
				m.Message.Body = envelope.NewBody([]byte("sealed\r\n"))
				m.Satisfy("protect.encrypt")
			}
			return nil
		},
	})
	g := gateway(t, everything, agent.Config{Agents: []agent.Agent{encrypt}}, rules.Rule{Name: "protect", When: outside, Then: rules.Actions{Protect: "secret"}})
	mailtest.Must(t, g.Pipeline.SetEnabled("encrypt", false))
	g.Drop(mixed).Expect(t, "")
	agenttest.Contains(t, g.Decisions(), "journal defer")

	mailtest.Must(t, g.Pipeline.SetEnabled("encrypt", true))
	text, attached := open(t, g.Drain())
	agenttest.Contains(t, text, "To: bob@example.com\nTo: eve@example.net\n")
	agenttest.Contains(t, attached, "sealed")
	agenttest.Lacks(t, attached, "Some text")
}

func TestARefusedReportIsKeptOrReturned(t *testing.T) {
	for _, c := range []struct {
		failuresTo envelope.Address
		delivered  string
		badmail    int
	}{
		{"", "bob@example.com eve@example.net", 1},
		{"ann@example.com", "bob@example.com eve@example.net", 1}, // she is the sender too
		{"ndr@example.com", "bob@example.com eve@example.net ndr@example.com", 0},
	} {
		g := gateway(t, journal.Config{Rules: everything.Rules, FailuresTo: c.failuresTo}, agent.Config{})
		g.Refuse = map[envelope.Address]error{archive: &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such user"}}
		g.Drop(mixed).Expect(t, c.delivered)
		badmail, err := g.Queue.Badmail(t.Context(), queue.Page{})
		mailtest.Must(t, err)
		if len(badmail) != c.badmail || g.Count() != 0 {
			t.Errorf("%q: %d in badmail and %d queued", c.failuresTo, len(badmail), g.Count())
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	for want, config := range map[string]journal.Config{
		`rule 1 ("a"): it has no Mailbox`: {Rules: []journal.Rule{{Name: "a"}}},
		`rule 1 ("a"): Mailbox`:           {Rules: []journal.Rule{{Name: "a", Mailbox: "journal"}}},
		`rule 1 ("a"): Party`:             {Rules: []journal.Rule{{Name: "a", Mailbox: archive, Party: "sales"}}},
		`rule 1 ("a"): the scope`:         {Rules: []journal.Rule{{Name: "a", Mailbox: archive, Scope: "all"}}},
		"From":                            {From: "a b"},
		"FailuresTo":                      {FailuresTo: "a b"},
	} {
		if _, err := journal.New(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
