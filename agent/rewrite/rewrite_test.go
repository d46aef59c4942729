package rewrite_test

import (
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rewrite"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const hello = "Subject: Hello\n\nAsk ann@corp.example.com.\n"

var entries = []rewrite.Entry{
	{Internal: "*.example.com", External: "all.example.com", Except: []string{"Lab.example.com"}},
	{Internal: "*.eu.example.com", External: "europe.example.com"},
	{Internal: "corp.example.com", External: "pub.example.com"},
	{Internal: "help@corp.example.com", External: "support@example.com"},
	{Internal: "desk@corp.example.com", External: "support@example.com", OutboundOnly: true},
	{Internal: "partner.example", External: "pub.example.com", OutboundOnly: true},
}

func gateway(t *testing.T, directories bool, config agent.Config) *agenttest.Gateway {
	t.Helper()
	in, err := rewrite.NewInbound(rewrite.InboundConfig{Entries: entries, Directories: directories})
	mailtest.Must(t, err)
	out, err := rewrite.NewOutbound(rewrite.OutboundConfig{Entries: entries, Directories: directories})
	mailtest.Must(t, err)
	config.Agents = append([]agent.Agent{in, out}, config.Agents...)
	return agenttest.New(t, config)
}

func TestTheMostSpecificEntryAppliesOnce(t *testing.T) {
	g := gateway(t, true, agent.Config{})
	for from, want := range map[string]envelope.Address{
		"HELP@corp.example.com":   "support@example.com",
		"desk@corp.example.com":   "support@example.com",
		"Ann@Corp.Example.com":    "Ann@pub.example.com",
		`"a b"@corp.example.com`:  `"a b"@pub.example.com`,
		"ann@x.corp.example.com":  "ann@all.example.com",
		"ann@fr.eu.example.com":   "ann@europe.example.com",
		"ann@lab.example.com":     "ann@lab.example.com",
		"ann@x.lab.example.com":   "ann@x.lab.example.com",
		"ann@biolab.example.com":  "ann@all.example.com",
		"ann@not-our-example.com": "ann@not-our-example.com",
		"ann@partner.example":     "ann@partner.example",
	} {
		got := g.Drop("From: "+from+"\nTo: eve@example.net\n"+hello).To(t, "eve@example.net")
		if got.Envelope.Sender != want || got.Message.Header.Get("From") != string(want) {
			t.Errorf("%s became %s and %s, want %s", from, got.Envelope.Sender, got.Message.Header.Get("From"), want)
		}
	}
	agenttest.Contains(t, g.Decisions(), "rewrite-outbound rewrite From desk@corp.example.com became support@example.com",
		"skip the sender ann@partner.example has an entry, but its domain is not accepted")
}

func TestDroppedFileIsRewrittenForOutsideRecipientsOnly(t *testing.T) {
	const fields = "From: =?utf-8?q?Ann=C3=A9?= (desk) <ann@DOMAIN>\nTo: eve@example.net,\n\t\"bob@DOMAIN\" <bob@DOMAIN>\n" +
		"cc: Team: bob@DOMAIN;\nSender: ann@DOMAIN\nReply-To: not an address, ann@DOMAIN\n" +
		"Return-Receipt-To: ann@DOMAIN\nDisposition-Notification-To: ann@DOMAIN\nMessage-ID: <1@corp.example.com>\n"
	in := func(domain string) string { return strings.ReplaceAll(fields, "DOMAIN", domain) }
	g := gateway(t, true, agent.Config{})
	got := g.Drop(in("corp.example.com")+hello).Expect(t, "bob@corp.example.com eve@example.net")
	agenttest.Contains(t, got.To(t, "bob@corp.example.com").Text, in("corp.example.com"))
	outside := got.To(t, "eve@example.net")
	agenttest.Contains(t, outside.Text, in("pub.example.com"), "Ask ann@corp.example.com.")

	// The wildcard would rewrite the public addresses in their turn.
	if again := g.Send(outside.Envelope, outside.Message)[0]; again.Text != outside.Text || again.Envelope.Sender != "ann@pub.example.com" {
		t.Errorf("a second pass gave %s and\n%s", again.Envelope.Sender, again.Text)
	}
}

func TestDirectoriesAreLeftAloneByDefault(t *testing.T) {
	got := gateway(t, false, agent.Config{}).Drop("From: ann@corp.example.com\nTo: eve@example.net, support@example.com\n" + hello)
	agenttest.Contains(t, got.Expect(t, "eve@example.net support@example.com")[0].Text, "From: ann@corp.example.com\n")
}

func TestInboundRewritesTheEnvelopeOfADroppedFile(t *testing.T) {
	const to = "To: support@example.com, bob@pub.example.com, bob@corp.example.com, cy@all.example.com\n"
	got := gateway(t, true, agent.Config{}).Drop("From: eve@example.net\n" + to + hello)
	agenttest.Contains(t, got.Expect(t, "bob@corp.example.com cy@all.example.com help@corp.example.com")[0].Text, to)
}

func TestAGroupsOutsideMemberSeesPublicAddresses(t *testing.T) {
	directory, err := agent.NewStaticDirectory(agent.Entry{Address: "team@corp.example.com", Members: []envelope.Address{"eve@example.net"}})
	mailtest.Must(t, err)
	got := gateway(t, true, agent.Config{Directory: directory}).Drop("From: ann@corp.example.com\nTo: team@corp.example.com\n" + hello)
	agenttest.Contains(t, got.To(t, "eve@example.net").Text, "From: ann@pub.example.com\nTo: team@pub.example.com\n")
}

func TestAFailureReportFindsTheAuthor(t *testing.T) {
	g := gateway(t, true, agent.Config{})
	g.Refuse = map[envelope.Address]error{"eve@example.net": &envelope.Status{Code: 550, Text: "No"}}
	g.Drop("From: ann@corp.example.com\nTo: eve@example.net\n"+hello).Expect(t, "ann@corp.example.com")
}

func TestAnAddressThatGrowsTooLongFailsAlone(t *testing.T) {
	long := strings.Repeat("a", 254-len("@pub.example.com")) + "@pub.example.com"
	got := gateway(t, true, agent.Config{}).Drop("From: eve@example.net\nTo: bob@pub.example.com, " + long + "\n" + hello)
	agenttest.Contains(t, got.Expect(t, "bob@corp.example.com eve@example.net").To(t, "eve@example.net").Text, "5.1.3")
}

func TestABadEntryIsNamed(t *testing.T) {
	first := rewrite.Entry{Internal: "a.example", External: "b.example"}
	for want, entry := range map[string]rewrite.Entry{
		"pair an address": {Internal: "ann@c.example", External: "b.example"},
		"invalid address": {Internal: "ann@c.example", External: "a b@d.example"},
		"not a domain":    {Internal: "c.example", External: "*.d.example"},
		"only a wildcard": {Internal: "c.example", External: "d.example", Except: []string{"x.c.example"}},
		"is not below":    {Internal: "*.c.example", External: "d.example", Except: []string{"x.example"}},
		"outbound only":   {Internal: "c.example", External: "B.example"},
	} {
		_, err := rewrite.NewInbound(rewrite.InboundConfig{Entries: []rewrite.Entry{first, entry}})
		if err == nil || !strings.Contains(err.Error(), `entry 2 ("`+entry.Internal) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if _, err := rewrite.NewOutbound(rewrite.OutboundConfig{Entries: []rewrite.Entry{first, first}}); err == nil {
		t.Error("one domain was given two entries")
	}
}
