package filter_test

import (
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
)

type analysisRig struct {
	*rig
	connection *filter.Connection
	analysis   *filter.ProtocolAnalysis
}

func newAnalysisRig(t *testing.T, config filter.ProtocolAnalysisConfig) analysisRig {
	config.Connection = must(filter.NewConnection(filter.ConnectionConfig{InternalServers: []string{"10.0.0.1"}}))
	config.Resolver = zone{"PTR 192.0.2.7": {"Mail.example.org."}, "PTR 192.0.2.9": {"fail"}}
	analysis := must(filter.NewProtocolAnalysis(config))
	return analysisRig{newRig(t, config.Connection,
		must(filter.NewContent(filter.ContentConfig{Score: scoreBySubject, DeleteAt: 9, RejectAt: 8, BypassRecipients: []string{"abuse@example.com"}})),
		must(filter.NewRecipient(filter.RecipientConfig{Blocked: []string{"nobody@example.com"}, Tarpit: -1})),
		analysis), config.Connection, analysis}
}

func (r analysisRig) level(ip string) int { return r.analysis.Level(netip.MustParseAddr(ip)) }

func TestSpamBlocksAClientForADay(t *testing.T) {
	for _, scl := range []int{7, 8, 9} { // delivered, rejected and deleted
		synctest.Test(t, func(t *testing.T) {
			r := newAnalysisRig(t, filter.ProtocolAnalysisConfig{})
			receiver := r.connect(post{})
			for range 19 {
				r.send(receiver, post{text: rated(scl), to: []envelope.Address{"mary@example.com"}})
			}
			receiver.Disconnect(t.Context())
			wantEqual(t, "level after 19", r.level("192.0.2.7"), 0)
			wantEqual(t, "entries after 19", len(r.connection.BlockList().Entries()), 0)

			r.smtp(post{text: rated(scl)})
			r.wantDecision("protocol-analysis block: 192.0.2.7/32 is blocked for 24h0m0s: reputation level 8 from 20 messages: 20 spam")
			wantEqual(t, "level once blocked", r.level("192.0.2.7"), 0)
			time.Sleep(24*time.Hour - time.Second)
			wantPrefix(t, r.smtp(post{text: rated(0)}), blocked)
			time.Sleep(time.Second)
			wantPrefix(t, r.smtp(post{text: rated(0)}), accepted)
		})
	}
}

func TestLevels(t *testing.T) {
	guess := []envelope.Address{"nobody@example.com", "mary@example.com"}
	for _, test := range []struct {
		name string
		post func(i int) post
		want int
	}{
		{"clean", func(int) post { return post{} }, 0},
		{"half spam", func(i int) post { return post{text: rated(i % 2 * 8)} }, 4},
		{"half spam, forked", func(i int) post {
			return post{text: rated(i % 2 * 7), to: []envelope.Address{"mary@example.com", "abuse@example.com"}}
		}, 4},
		{"no reverse name", func(int) post { return post{ip: "192.0.2.8"} }, 2},
		{"DNS is down", func(int) post { return post{ip: "192.0.2.9"} }, 0},
		{"its own address", func(int) post { return post{helo: "[192.0.2.7]"} }, 2},
		{"another's address", func(int) post { return post{helo: "[192.0.2.1]"} }, 5},
		{"our domain", func(int) post { return post{helo: "Example.com"} }, 5},
		{"many names", func(i int) post { return post{helo: fmt.Sprint("host", i, ".example")} }, 4},
		{"guessing", func(int) post { return post{to: guess} }, 2},
		{"logged in", func(int) post { return post{account: "bob", helo: "example.com"} }, 0},
		{"its own SCL", func(int) post { return post{text: fieldSCL + ": 9\n" + rated(0)} }, 0},
	} {
		r, ip := newAnalysisRig(t, filter.ProtocolAnalysisConfig{}), "192.0.2.7"
		for i := range 20 {
			p := test.post(i)
			if p.text == "" {
				p.text = rated(0)
			}
			if r.smtp(p); p.ip != "" {
				ip = p.ip
			}
		}
		wantEqual(t, test.name, r.level(ip), test.want)
	}
}

func TestOldConductFades(t *testing.T) {
	r := newAnalysisRig(t, filter.ProtocolAnalysisConfig{MinMessages: 2})
	for range 200 {
		r.smtp(post{text: rated(0)})
	}
	for range 40 {
		r.smtp(post{text: rated(9)})
	}
	wantEqual(t, "entries", len(r.connection.BlockList().Entries()), 1)
}

func TestSilentClientMakesRoom(t *testing.T) {
	r := newAnalysisRig(t, filter.ProtocolAnalysisConfig{MinMessages: 1, MaxClients: 2})
	for _, ip := range []string{"2001:db8:1::1", "2001:db8:2::1", "2001:db8:1::2", "2001:db8:3::1"} {
		r.smtp(post{ip: ip, text: rated(0)})
	}
	wantEqual(t, "levels", fmt.Sprint(r.level("2001:db8:1::9"), r.level("2001:db8:2::1"), r.level("2001:db8:3::1")), "2 0 2")
}

func TestInternalServerIsNotBlamed(t *testing.T) {
	r := newAnalysisRig(t, filter.ProtocolAnalysisConfig{MinMessages: 1})
	r.smtp(post{ip: "10.0.0.1", text: rated(9)})
	r.smtp(post{ip: "10.0.0.1", text: "Received: from a (a [192.0.2.8]) by mx\n" + rated(9)})
	got := r.connection.BlockList().Entries()
	if len(got) != 1 || got[0].Network != "192.0.2.8/32" {
		t.Errorf("the block list is %v", got)
	}
}

func TestNegativeDurationOnlyTells(t *testing.T) {
	r := newAnalysisRig(t, filter.ProtocolAnalysisConfig{MinMessages: 1, BlockDuration: -1})
	r.smtp(post{text: rated(9)})
	r.wantDecision("192.0.2.7/32 would be blocked")
	wantPrefix(t, r.smtp(post{text: rated(0)}), accepted)
}
