package rules_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

var outside = when{SentToScope: rules.External}

func TestDroppedFileForksForItsOutsideRecipients(t *testing.T) {
	got := gateway(t,
		rules.Rule{Name: "audit", Then: then{BlindCopyTo: addresses{"audit@example.com"}}},
		rules.Rule{Name: "outside", When: outside, Then: then{PrependSubject: "[out] ", Disclaimer: &rules.Disclaimer{Text: "Example Ltd"}}},
		rules.Rule{Name: "all", Then: then{SetHeader: map[string]string{"X-Seen": "yes"}, BlindCopyTo: addresses{"archive@example.com", "eve@example.net"}}},
	).Drop(mixed).Expect(t, "archive@example.com audit@example.com bob@example.com eve@example.net")
	agenttest.Contains(t, got.To(t, "eve@example.net").Text, "Subject: [out] Hello\n", "X-Seen: yes\n", "\n\nSome text.\n\nExample Ltd\n")
	agenttest.Contains(t, got.To(t, "bob@example.com").Text, "Subject: Hello\n", "X-Seen: yes\n")
	agenttest.Lacks(t, got.To(t, "audit@example.com").Text, "Example Ltd")
	for _, d := range got {
		agenttest.Lacks(t, d.Text, "audit@", "archive@")
	}
}

func TestAnyOfRecipientsActsOnAllAndExceptionsSpareSome(t *testing.T) {
	got := gateway(t,
		rules.Rule{Name: "but bob", Unless: when{SentTo: addresses{"bob@example.com"}}, Then: then{PrependSubject: "A"}},
		rules.Rule{Name: "any", When: when{AnyOfRecipientAddressContainsWords: words{"eve"}}, Then: then{PrependSubject: "B"}},
	).Drop(mixed)
	agenttest.Contains(t, got.To(t, "bob@example.com").Text, "Subject: BHello")
	agenttest.Contains(t, got.To(t, "eve@example.net").Text, "Subject: BAHello")
}

func TestHeaderActions(t *testing.T) {
	g := gatewayWith(t, rules.Config{Rules: []rules.Rule{{Name: "r", Then: then{
		RemoveHeader: words{"x-old"}, SetHeader: map[string]string{"X-Note": "Grüße"}, SetSCL: new(-1),
		AddToRecipients: addresses{"cy@example.com", "bob@example.com"}, CopyTo: addresses{"di@example.com"},
	}}}}, agent.Config{TrustedHops: words{envelope.DefaultHop}})
	got := send(t, g, head+"X-Old: 1\nX-Old: 2\n"+hello).Expect(t, "bob@example.com cy@example.com di@example.com")[0]
	agenttest.Contains(t, got.Text, "To: bob@example.com,\n <cy@example.com>\n", "Cc: <di@example.com>\n", "X-MS-Exchange-Organization-SCL: -1\n", "X-Note: =?utf-8?")
	agenttest.Lacks(t, got.Text, "X-Old")
}

func TestPrependSubjectKeepsItsMeaning(t *testing.T) {
	for _, c := range [][3]string{ // the prefix, the field, and the text afterwards
		{"[a] ", "Subject: =?koi8-r?b?9OHq7uE=?=\n", "[a] ТАЙНА"},
		{"[a]", "Subject: =?utf-8?q?=C3=A9?=\n", "[a]é"},
		{"[é] ", "Subject: one\n two\n", "[é] one two"},
		{"[a] ", "", "[a]"},
	} {
		got := send(t, gateway(t, rules.Rule{Name: "r", Then: then{PrependSubject: c[0]}}), head+c[1]+"\nbody\n")[0].Message.Header
		if got.Text("Subject") != c[2] || strings.Contains(got.Get("Subject"), "]=?") {
			t.Errorf("%q before %q gave %q", c[0], c[1], got.Get("Subject"))
		}
	}
}

func TestOrderStopDisabledAndTestMode(t *testing.T) {
	var log strings.Builder
	g := gatewayWith(t, rules.Config{Logger: slog.New(slog.NewTextHandler(&log, nil)), Rules: []rules.Rule{
		{Name: "late", Priority: 3, Then: then{Delete: true}},
		{Name: "second", Priority: 2, When: when{SubjectContainsWords: words{"one"}}, Then: then{PrependSubject: "two ", Log: "noted", Stop: true}},
		{Name: "first", Priority: 1, Then: then{PrependSubject: "one "}},
		{Name: "off", Disabled: true, Then: then{Delete: true}},
		{Name: "trial", Test: true, When: outside, Then: then{Delete: true, Stop: true}},
	}}, agent.Config{})
	got := g.Drop(mixed).Expect(t, "bob@example.com eve@example.net")
	if len(got) != 1 {
		t.Error("a rule in test mode forked the message")
	}
	agenttest.Contains(t, got[0].Text, "Subject: two one Hello\n")
	agenttest.Contains(t, g.Decisions(), `transport-rules test rule "trial": matched, for 1 of`, `log rule "second": noted`)
	agenttest.Contains(t, log.String(), "rule=trial", "msg=noted")
}

func TestRejectTellsTheSenderAndDeleteDoesNot(t *testing.T) {
	// The report quotes the subject, and must not be stopped by the same rule.
	about := when{SubjectContainsWords: words{"hello"}}
	got := gateway(t,
		rules.Rule{Name: "copy", Then: then{BlindCopyTo: addresses{"audit@example.com"}}},
		rules.Rule{Name: "r", When: about, Unless: when{SentTo: addresses{"bob@example.com"}}, Then: then{Reject: &rules.Rejection{Enhanced: "5.7.950", Text: "Not outside"}}},
	).Drop(mixed).Expect(t, "ann@example.com audit@example.com bob@example.com")
	agenttest.Contains(t, got.To(t, "ann@example.com").Text, "550 5.7.950 Not outside", "rfc822; eve@example.net")
	agenttest.Lacks(t, got.To(t, "ann@example.com").Text, "audit@")
	gateway(t, rules.Rule{Name: "r", When: outside, Then: then{Delete: true}}).Drop(mixed).Expect(t, "bob@example.com")
}

func TestACopySurvivesARedirectionAndTheEndOfOneFork(t *testing.T) {
	gateway(t,
		rules.Rule{Name: "copy", Then: then{BlindCopyTo: addresses{"audit@example.com", "bob@example.com"}}},
		rules.Rule{Name: "redirect", When: outside, Then: then{RedirectTo: addresses{"boss@example.com"}}},
		rules.Rule{Name: "delete", When: when{SentTo: addresses{"bob@example.com"}}, Then: then{Delete: true}},
	).Drop(mixed).Expect(t, "audit@example.com bob@example.com boss@example.com")
}

func TestProtectedMailWaitsForEncryption(t *testing.T) {
	rule := rules.Config{Rules: []rules.Rule{{Name: "r", When: outside, Then: then{Protect: "Confidential"}}}}
	gatewayWith(t, rule, agent.Config{}).Drop(mixed).Expect(t, "")

	encrypt := agent.New("encrypt", agent.Hooks{OnCategorizedMessage: func(_ context.Context, m *agent.Mail) error {
		if m.Required("protect.encrypt") {
			m.Message.Body = envelope.NewBody([]byte("sealed as " + m.Envelope.Properties["protect.template"]))
			m.Satisfy("protect.encrypt")
		}
		return nil
	}})
	got := gatewayWith(t, rule, agent.Config{Agents: []agent.Agent{encrypt}}).Drop(mixed)
	agenttest.Contains(t, got.To(t, "eve@example.net").Text, "sealed as Confidential")
	agenttest.Contains(t, got.To(t, "bob@example.com").Text, "Some text.")
}

// once has a first rule that the disclaimer of the second would set off.
func once(last then) []rules.Rule {
	return []rules.Rule{
		{Name: "leak", When: when{SubjectOrBodyContainsWords: words{"confidential"}}, Then: then{Delete: true}},
		{Name: "edit", Then: then{PrependSubject: "[x] ", Disclaimer: &rules.Disclaimer{Text: "Confidential"}, BlindCopyTo: addresses{"audit@example.com"}}},
		{Name: "last", Then: last},
	}
}

func TestNothingIsDoneTwice(t *testing.T) {
	g := gateway(t, once(then{Quarantine: true})...)
	g.Drop(head+hello).Expect(t, "")
	first := g.Release().Expect(t, "audit@example.com bob@example.com")[0]
	agenttest.Contains(t, first.Text, "Subject: [x] Hello\n", "\n\nSome text.\n\nConfidential\n")

	again := first.Envelope.WithRecipients(envelope.Recipient{Address: "bob@example.com"})
	if second := g.Send(again, first.Message).Expect(t, "bob@example.com")[0]; second.Text != first.Text {
		t.Errorf("a second pass changed the message:\n%s", second.Text)
	}
	changed := once(then{Quarantine: true})
	changed[0] = rules.Rule{Name: "new", Then: then{PrependSubject: "[new] "}}
	third := gateway(t, changed...).Send(again, first.Message).Expect(t, "bob@example.com")[0]
	agenttest.Contains(t, third.Text, "Subject: [new] [x] Hello\n")
}

func TestHeldMailThatIsReplayedIsHeldAgain(t *testing.T) {
	g := gateway(t, once(then{Quarantine: true})...)
	results, err := g.Pipeline.Process(t.Context(), mailtest.Envelope("ann@example.com", "bob@example.com"), mailtest.Message(t, head+hello))
	mailtest.Must(t, err)
	g.Send(results[0].Envelope, results[0].Message).Expect(t, "")
}

func TestReleaseLiftsOneVerdictOnly(t *testing.T) {
	hold := func(context.Context, *agent.Mail) error { return agent.Quarantine("looks odd") }
	g := gateway(t,
		rules.Rule{Name: "copy", Then: then{BlindCopyTo: addresses{"audit@example.com"}}},
		rules.Rule{Name: "custom", Then: then{PrependSubject: "[x] ", Custom: []rules.Action{hold}}},
		rules.Rule{Name: "reject", Then: then{Reject: &rules.Rejection{}}},
		rules.Rule{Name: "last", Then: then{PrependSubject: "[y] "}})
	env := mailtest.Envelope("eve@example.net", "bob@example.com")
	env.Origin.Channel = envelope.ChannelSMTP // so a rejection is held too
	g.Send(env, mailtest.Message(t, head+hello)).Expect(t, "")
	g.Release().Expect(t, "")
	agenttest.Contains(t, g.Release().Expect(t, "audit@example.com bob@example.com")[0].Text, "Subject: [y] [x] Hello\n")
}

func TestAFailingRuleIsIgnoredOrDefers(t *testing.T) {
	broken := errors.New("the service is down")
	for name, rule := range map[string]rules.Rule{
		"condition": {When: when{Custom: []rules.Condition{func(context.Context, *agent.Mail) (bool, error) { return true, broken }}}, Then: stamp},
		"action":    {Then: then{SetHeader: stamp.SetHeader, Custom: []rules.Action{func(context.Context, *agent.Mail) error { return broken }}}},
	} {
		rule.Name = name
		g := gateway(t, rule)
		agenttest.Lacks(t, send(t, g, head+hello).To(t, "bob@example.com").Text, "X-Hit")
		agenttest.Contains(t, g.Decisions(), "ignored: the service is down")

		rule.DeferOnError = true
		g = gateway(t, rule)
		if send(t, g, head+hello).Expect(t, ""); g.Count() != 1 || g.Count(queue.StateQuarantined) != 0 {
			t.Errorf("%s: the message is not waiting", name)
		}
	}
}

func TestADirectoryOutageDefers(t *testing.T) {
	directory := agent.DirectoryFunc(func(_ context.Context, a envelope.Address) (agent.Entry, error) {
		if a == "interns@example.com" {
			return agent.Entry{}, errors.New("timed out")
		}
		return agent.Entry{}, nil
	})
	g := gatewayWith(t, rules.Config{Rules: []rules.Rule{{Name: "r", When: when{FromMemberOf: addresses{"interns@example.com"}}, Then: then{Delete: true}}}},
		agent.Config{Directory: directory})
	if send(t, g, head+hello).Expect(t, ""); g.Count() != 1 {
		t.Error("the message is not waiting")
	}
}

func TestOnlyAPropertyMakesAJournalReport(t *testing.T) {
	g := gateway(t, rules.Rule{Name: "r", Then: then{Delete: true}})
	text := head + "X-MS-Journal-Report:\nX-MS-Exchange-Organization-Journal-Report:\n" + hello
	send(t, g, text).Expect(t, "")
	env := mailtest.Envelope("", "journal@example.com")
	env.SetProperty("journal.report", "true")
	g.Send(env, mailtest.Message(t, text)).Expect(t, "journal@example.com")
}

func TestABadRuleIsNamed(t *testing.T) {
	for want, rule := range map[string]rules.Rule{
		"SubjectMatchesPatterns: the pattern": {When: when{SubjectMatchesPatterns: words{"a)|(b"}}, Then: stamp},
		"exception SubjectContainsWords":      {Unless: when{SubjectContainsWords: words{" "}}, Then: stamp},
		"From: invalid address":               {When: when{From: addresses{"ann"}}, Then: stamp},
		"SenderDomainIs":                      {When: when{SenderDomainIs: words{"@example.com"}}, Then: stamp},
		"SenderIPRanges":                      {When: when{SenderIPRanges: words{"192.0.2.9-192.0.2.1"}}, Then: stamp},
		"SentToScope":                         {When: when{SentToScope: "inside"}, Then: stamp},
		"SCLOver":                             {When: when{SCLOver: new(10)}, Then: stamp},
		"MessageSizeOver":                     {When: when{MessageSizeOver: -1}, Then: stamp},
		"nothing to look for":                 {When: when{HeaderContainsWords: map[string][]string{"X-A": nil}}, Then: stamp},
		"Custom: a function is nil":           {When: when{Custom: []rules.Condition{nil}}, Then: stamp},
		"bytes of text":                       {When: when{SubjectContainsWords: words{strings.Repeat("a", 300<<10)}}, Then: stamp},
		"IfUnreadable":                        {IfUnreadable: "pass", Then: stamp},
		"Priority":                            {Priority: -1, Then: stamp},
		"no action":                           {Disabled: true},
		"CopyTo: invalid address":             {Then: then{CopyTo: addresses{"a@example.com\r\nBcc: x"}}},
		"SetHeader":                           {Then: then{SetHeader: map[string]string{"X-A": "a\r\nBcc: x"}}},
		"Disclaimer":                          {Then: then{Disclaimer: &rules.Disclaimer{}}},
		"code 450":                            {Then: then{Reject: &rules.Rejection{Code: 450}}},
		"code 5.1.1":                          {Then: then{Reject: &rules.Rejection{Enhanced: "5.1.1"}}},
		"one line":                            {Then: then{Reject: &rules.Rejection{Text: "a\nb"}}},
		"edge rules alone":                    {Then: then{Disconnect: true}},
		"BlindCopyTo would be lost":           {Then: then{Delete: true, BlindCopyTo: addresses{"a@example.com"}}},
	} {
		rule.Name = "mine"
		_, err := rules.New(rules.Config{Rules: []rules.Rule{rule}})
		if err == nil || !strings.Contains(err.Error(), `rule 1 ("mine")`) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	for _, name := range []string{"", "a"} {
		if _, err := rules.New(rules.Config{Rules: []rules.Rule{{Name: "a", Then: stamp}, {Name: name, Then: stamp}}}); err == nil {
			t.Errorf("the second name %q was taken", name)
		}
	}
}
