package agent_test

import (
	"context"
	"errors"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func company(t *testing.T) agent.Config {
	config := directory(t,
		agent.Entry{Address: "ann@example.net", Aliases: addresses("annie")},
		mailbox("bob"), mailbox("moved", "bob"),
		agent.Entry{Address: "both@example.net", ForwardTo: addresses("x@example.org"), KeepCopy: true},
		group("team", "annie", "moved"), group("all", "team", "bob", "all"), group("empty"), group("stale", "bob", "left"),
		mailbox("ping", "pong"), mailbox("pong", "ping"), group("mixed", "ping", "bob"),
		agent.Entry{Address: "tick@example.net", ForwardTo: addresses("tock"), KeepCopy: true}, mailbox("tock", "tick"),
		agent.Entry{Address: "list@example.net", Members: addresses("ann", "left"), Owner: "boss@example.org"},
		agent.Entry{Address: "quiet@example.net", Members: addresses("ann"), NoReports: true},
	)
	config.Domains["*.example.net"], config.Domains["partner.example.net"] = agent.InternalRelay, agent.ExternalRelay
	return config
}

func TestResolving(t *testing.T) {
	p := newPipeline(t, company(t))
	for want, given := range map[string][]string{
		"deliver ann":                    {"ANNIE@Example.NET", "ann"},
		"deliver ann bob":                {"all", "team", "bob"},
		"deliver both x@example.org":     {"both"},
		"deliver tick":                   {"tock"},
		"fail ping 5.4.6":                {"ping"},
		"deliver bob; fail ping 5.4.6":   {"mixed"},
		"deliver bob; fail left 5.1.1":   {"stale", "left"},
		"fail empty 5.2.4":               {"empty"},
		"deliver x@eu.example.net x@a.b": {"x@eu.example.net", "x@a.b"},
	} {
		equal(t, summary(process(t, p, to(given...))), want)
	}
}

func TestResolvingKeepsTheTrail(t *testing.T) {
	var log eventLog
	var trail []agent.Provenance
	config := company(t)
	config.OnEvent = log.add
	p := newPipeline(t, config,
		onRouted("bcc", func(m *agent.Mail) error { return m.AddRecipients("both@example.net", "annie@example.net") }),
		onRouted("look", func(m *agent.Mail) error { trail = m.Provenance(); return nil }))
	team := envelope.OriginalRecipient{Type: "rfc822", Address: "team@example.net"}
	equal(t, process(t, p, to("team"))[0].Envelope.Recipients, []envelope.Recipient{
		{Address: "ann@example.net", Original: team},
		{Address: "bob@example.net", Original: team},
		{Address: "both@example.net", Notify: envelope.NotifyNever},
		{Address: "x@example.org", Notify: envelope.NotifyNever, Original: envelope.OriginalRecipient{Type: "rfc822", Address: "both@example.net"}},
	})
	equal(t, trail, []agent.Provenance{
		{How: agent.Expanded, Given: "team@example.net", Via: "team@example.net"},
		{How: agent.Forwarded, Given: "team@example.net", Via: "moved@example.net"},
		{How: agent.Added, Given: "both@example.net", Agent: "bcc"},
		{How: agent.Forwarded, Given: "both@example.net", Via: "both@example.net", Agent: "bcc"},
	})
	equal(t, log.lines()[:3], []string{"EXPAND annie moved team", "RESOLVE ann annie", "REDIRECT bob moved"})
	equal(t, process(t, p, to("annie"))[0].Envelope.Recipients[0].Original.Address, "annie@example.net")
}

func TestWhoHearsOfAGroupsMembers(t *testing.T) {
	p := newPipeline(t, company(t))
	results := process(t, p, to("list", "bob"))
	equal(t, summary(results), "deliver bob; deliver ann; fail left 5.1.1")
	for i, want := range []address{sender, "boss@example.org", "boss@example.org"} {
		equal(t, results[i].Envelope.Sender, want)
	}
	equal(t, process(t, p, mailtest.Envelope("", "list@example.net"))[0].Envelope.Sender, "")
	equal(t, process(t, p, to("quiet"))[0].Envelope.Recipients[0].Notify, envelope.NotifyNever)

	env := to("team")
	env.Recipients[0].Notify = envelope.NotifySuccess | envelope.NotifyFailure
	results = process(t, p, env)
	equal(t, summary(results), "deliver ann bob; deliver "+sender)
	equal(t, results[0].Envelope.Recipients[1].Notify, envelope.NotifyFailure)
	contains(t, mailtest.Text(t, results[1].Message), "Action: expanded")
	lacks(t, mailtest.Text(t, results[1].Message), "bob")
}

func TestAGroupIsExpandedOnceHoweverItIsSpelled(t *testing.T) {
	var log eventLog
	config := directory(t, group("all", "gone"), mailbox("gone"))
	config.OnEvent = log.add
	err := newPipeline(t, config).Then(&sink{}).Send(t.Context(), to("ALL", "all", "All"), hello(t))
	equal(t, codes(err, 3), "550 550 550")
	equal(t, log.lines(), []string{"RESOLVE all ALL", "RESOLVE all All", "EXPAND gone all"})
}

func TestExpansionIsBounded(t *testing.T) {
	config := company(t)
	config.MaxRecipients = 2
	equal(t, summary(process(t, newPipeline(t, config), to("all", "both"))), "deliver both x@example.org; fail all 5.5.3")

	endless := agent.DirectoryFunc(func(_ context.Context, a address) (agent.Entry, error) {
		return agent.Entry{ForwardTo: []address{"x" + a}}, nil
	})
	equal(t, process(t, newPipeline(t, agent.Config{Directory: endless}), to("a"))[0].Status.Enhanced, "5.4.6")
}

func TestOrganization(t *testing.T) {
	o := newPipeline(t, company(t)).Organization()
	for domain, want := range map[string]agent.DomainKind{
		"EXAMPLE.net": agent.Authoritative, "a.b.example.net": agent.InternalRelay, "partner.example.net": agent.ExternalRelay,
		"notexample.net": "", "example.net.example.org": "", "": "",
	} {
		equal(t, o.Domain(domain), want)
		equal(t, o.IsInternal(address("a@"+domain)), want == agent.Authoritative || want == agent.InternalRelay)
	}
	for pair, want := range map[[2]string]bool{
		{"ann", "all"}: true, {"ANNIE", "list"}: true, {"ann", "annie"}: true, {"x@a.b", "x@a.b"}: true,
		{"bob", "team"}: false, {"both", "all"}: false,
	} {
		both := addresses(pair[:]...)
		got, err := o.IsMember(t.Context(), both[0], both[1])
		if got != want || err != nil {
			t.Errorf("IsMember%v = %v, %v", pair, got, err)
		}
	}
	for name, want := range map[string]bool{"left": true, "annie": false, "x@eu.example.net": false} {
		got, err := o.IsUnknown(t.Context(), addresses(name)[0])
		mailtest.Must(t, err)
		equal(t, got, want)
	}
	_, err := o.Lookup(t.Context(), "x@example.org")
	equal(t, errors.Is(err, agent.ErrNotFound), true)
}

func TestStaticDirectoryRefusesBadEntries(t *testing.T) {
	for want, entry := range map[string]agent.Entry{
		"already belongs to ann@": {Address: "b@example.net", Aliases: addresses("ANN")},
		"invalid address":         {Address: "b@example.net", Members: []address{"nobody"}},
		"also forwards":           {Address: "b@example.net", Group: true, ForwardTo: addresses("ann")},
	} {
		_, err := agent.NewStaticDirectory(mailbox("ann"), entry)
		contains(t, err, "entry 2")
		contains(t, err, want)
	}
}
