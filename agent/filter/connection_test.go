package filter_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const blocked = "550 5.7.1 Mail from"

func entries(networks ...string) (list []filter.IPEntry) {
	for _, network := range networks {
		list = append(list, filter.IPEntry{Network: network})
	}
	return list
}

func TestConnectionLists(t *testing.T) {
	c := must(filter.NewConnection(filter.ConnectionConfig{
		Allow: entries("192.0.2.1"),
		Block: append(entries("192.0.2.99/24", "2001:db8::/48", "::ffff:198.51.100.0/120", "fe80::1"),
			filter.IPEntry{Network: "203.0.113.9", Automatic: true}),
	}))
	for _, test := range []struct {
		post post
		want string
	}{
		{post{ip: "192.0.2.7"}, "550 5.7.1 Mail from 192.0.2.7 is blocked (closed)"},
		{post{ip: "::ffff:192.0.2.7"}, blocked},
		{post{ip: "192.0.2.7", account: "bob"}, blocked},
		{post{ip: "192.0.2.1"}, accepted},
		{post{ip: "192.0.3.7"}, accepted},
		{post{ip: "198.51.100.3"}, blocked},
		{post{ip: "2001:db8:0:9::1"}, blocked},
		{post{ip: "2001:db8:1::1"}, accepted},
		{post{ip: "fe80::1%eth0"}, blocked},
		{post{ip: "203.0.113.9"}, blocked},
		{post{ip: "203.0.113.9", account: "bob"}, accepted},
	} {
		t.Run(test.post.ip, func(t *testing.T) { wantPrefix(t, newRig(t, c).smtp(test.post), test.want) })
	}
}

func TestListChangesAndExpiryReachAnOpenConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := must(filter.NewConnection(filter.ConnectionConfig{}))
		r := newRig(t, c)
		receiver := r.connect(post{})
		wantPrefix(t, r.send(receiver, post{}), accepted)
		mailtest.Must(t, c.BlockList().Add(filter.IPEntry{Network: "192.0.2.7", Expires: time.Now().Add(time.Hour), Reason: "abuse"}))
		wantPrefix(t, r.send(receiver, post{}), blocked)
		r.wantDecision("connection-filter disconnect: 192.0.2.7/32 is on the block list: abuse")

		time.Sleep(time.Hour)
		wantPrefix(t, r.smtp(post{}), accepted)
		wantEqual(t, "entries", len(c.BlockList().Entries()), 0)

		mailtest.Must(t, c.BlockList().Add(filter.IPEntry{Network: "192.0.2.0/24"}))
		wantEqual(t, "removing a part of an entry", c.BlockList().Remove("192.0.2.8"), false)
		wantEqual(t, "removing nonsense", c.BlockList().Remove("nonsense"), false)
		wantEqual(t, "removing the entry", c.BlockList().Remove("192.0.2.0/24"), true)
		wantPrefix(t, r.smtp(post{}), accepted)
	})
}

func TestListIsBoundedAndKeepsRoomForTheOperator(t *testing.T) {
	now := mailtest.FixedTime()
	list := must(filter.NewConnection(filter.ConnectionConfig{MaxEntries: 4, Now: func() time.Time { return now }})).BlockList()
	add := func(host int, automatic bool) error {
		entry := filter.IPEntry{Network: fmt.Sprint("192.0.2.", host), Automatic: automatic}
		if automatic {
			entry.Expires = now.Add(time.Hour)
		}
		return list.Add(entry)
	}
	mailtest.Must(t, errors.Join(add(1, true), add(2, true)))
	wantEqual(t, "a third automatic entry is refused", errors.Is(add(3, true), filter.ErrListFull), true)
	mailtest.Must(t, errors.Join(add(4, false), add(5, false), add(4, true)))
	wantEqual(t, "a fifth entry is refused", errors.Is(add(6, false), filter.ErrListFull), true)

	now = now.Add(time.Hour)
	mailtest.Must(t, add(6, false))
	wantEqual(t, "entries", fmt.Sprint(list.Entries()), fmt.Sprint(entries("192.0.2.4/32", "192.0.2.5/32", "192.0.2.6/32")))
}

func TestListsChangeWhileMailFlows(t *testing.T) {
	c := must(filter.NewConnection(filter.ConnectionConfig{}))
	sender := must(filter.NewSender(filter.SenderConfig{}))
	recipient := must(filter.NewRecipient(filter.RecipientConfig{}))
	content := must(filter.NewContent(filter.ContentConfig{}))
	attachment := must(filter.NewAttachment(filter.AttachmentConfig{}))
	analysis := must(filter.NewProtocolAnalysis(filter.ProtocolAnalysisConfig{Connection: c, Resolver: zone{}, MaxClients: 3}))
	r := newRig(t, c, content, sender, recipient, analysis, attachment)
	var group sync.WaitGroup
	for i := range 40 {
		group.Go(func() { wantPrefix(t, r.smtp(post{ip: fmt.Sprint("192.0.2.", i%5)}), accepted) })
		group.Go(func() {
			other := []string{fmt.Sprint("example", i, ".net")}
			if err := errors.Join(c.BlockList().Add(filter.IPEntry{Network: fmt.Sprint("198.51.100.", i)}), sender.SetBlocked(other),
				recipient.SetBlocked(other), content.SetPhrases(nil, other), attachment.SetBlocked(other, nil)); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	wantEqual(t, "entries", len(c.BlockList().Entries()), 40)
}

func TestDNSListAnswers(t *testing.T) {
	for _, test := range []struct {
		answers        string
		list           filter.DNSList
		want, decision string
	}{
		{"", filter.DNSList{}, accepted, ""},
		{"127.0.0.2", filter.DNSList{}, blocked, "lists 192.0.2.7 as 127.0.0.2"},
		{"127.0.0.2", filter.DNSList{Text: "See https://example.net/"}, "550 5.7.1 See https://example.net/", ""},
		{"127.0.0.2", filter.DNSList{Mask: 4}, accepted, ""},
		{"127.0.0.2 127.0.0.6", filter.DNSList{Mask: 4}, blocked, "as 127.0.0.6"},
		{"127.0.0.10", filter.DNSList{Answers: []string{"127.0.0.2", "127.0.0.4/30"}}, accepted, ""},
		{"127.0.0.5", filter.DNSList{Answers: []string{"127.0.0.2", "127.0.0.4/30"}}, blocked, ""},
		{"127.255.255.254", filter.DNSList{}, accepted, "dns-error"},
		{"127.255.255.254", filter.DNSList{Mask: 255}, accepted, "dns-error"},
		{"127.255.255.254", filter.DNSList{Answers: []string{"127.0.0.0/8"}}, accepted, "dns-error"},
		{"127.0.0.255", filter.DNSList{}, accepted, "dns-error"},
		{"203.0.113.80", filter.DNSList{}, accepted, "dns-error"},
		{"2001:db8::1", filter.DNSList{}, accepted, "dns-error"},
		{"fail", filter.DNSList{}, accepted, "server misbehaving"},
		{"panic", filter.DNSList{}, accepted, "panicked"},
	} {
		t.Run(test.answers, func(t *testing.T) {
			test.list.Zone, test.list.Name = "secret.bl.example.net", "the list"
			r := newRig(t, must(filter.NewConnection(filter.ConnectionConfig{
				BlockProviders: []filter.DNSList{test.list},
				Resolver:       zone{"A 7.2.0.192.secret.bl.example.net.": strings.Fields(test.answers)},
			})))
			got := r.smtp(post{})
			wantPrefix(t, got, test.want)
			if test.decision != "" {
				r.wantDecision(test.decision)
			}
			wantEqual(t, "the key in the zone shows", strings.Contains(fmt.Sprint(got, r.decisions), "secret"), false)
		})
	}
}

func listingConfig() filter.ConnectionConfig {
	return filter.ConnectionConfig{
		Block:            entries("192.0.2.9"),
		AllowProviders:   []filter.DNSList{{Zone: "wl.example.net"}},
		BlockProviders:   []filter.DNSList{{Zone: "dead.example.net"}, {Zone: "one.example.net", Text: "First"}, {Zone: "two.example.net", Text: "Second"}},
		ExemptRecipients: []string{"postmaster@example.com"},
		InternalServers:  []string{"10.0.0.0/8"},
		Resolver: zone{
			"A 7.2.0.192.dead.example.net.": {"hang"},
			"A 7.2.0.192.one.example.net.":  {"127.0.0.2"},
			"A 7.2.0.192.two.example.net.":  {"127.0.0.2"},
			"A 8.2.0.192.wl.example.net.":   {"127.0.10.3"},
			"A 8.2.0.192.one.example.net.":  {"127.0.0.2"},
			"A 9.2.0.192.wl.example.net.":   {"127.0.10.3"},
			"A b.a.9.8.7.6.5.0.4.0.0.0.3.0.0.0.2.0.0.0.1.0.0.0.8.b.d.0.1.0.0.2.two.example.net.": {"127.0.0.2"}, // RFC 5782, 2.4
		},
	}
}

func TestProvidersGoByPriorityWithinOneDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := newRig(t, must(filter.NewConnection(listingConfig()))), time.Now()
		wantEqual(t, "reply", r.smtp(post{}), "550 5.7.1 First (closed)")
		wantEqual(t, "time", time.Since(start), 5*time.Second)
		wantPrefix(t, r.smtp(post{account: "bob"}), accepted)
		wantPrefix(t, r.smtp(post{ip: "192.0.2.8"}), accepted)
		wantPrefix(t, r.smtp(post{ip: "192.0.2.9"}), blocked)
		wantPrefix(t, r.smtp(post{ip: "2001:db8:1:2:3:4:567:89ab"}), "550 5.7.1 Second")
	})
}

func TestExemptRecipientWinsNothingForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, must(filter.NewConnection(listingConfig())))
		to := []envelope.Address{"Postmaster@example.com", "mary@example.com"}
		wantEqual(t, "reply", r.smtp(post{to: to}), "550 5.7.1 First")
		wantEqual(t, "recipients", fmt.Sprint(r.only().env.Addresses()), "[Postmaster@example.com]")
		wantPrefix(t, r.smtp(post{ip: "192.0.2.9", to: to}), blocked)

		r.delivered = nil
		wantPrefix(t, r.smtp(post{ip: "10.0.0.1", to: to, text: "Received: from a (a [192.0.2.7]) by b\n\nHello\n"}), accepted)
		wantEqual(t, "recipients behind a server", fmt.Sprint(r.only().env.Addresses()), "[Postmaster@example.com]")
	})
}

func TestBehindInternalServers(t *testing.T) {
	config := listingConfig()
	config.Allow = entries("198.51.100.1", "10.0.0.0/8")
	r := newRig(t, must(filter.NewConnection(config)), must(filter.NewContent(filter.ContentConfig{BlockPhrases: []string{"spam"}})))
	const ours, spam = "Received: from mx (mx [10.0.0.1]) by us\n", "550 5.7.1 Message rejected as spam"
	receiver := r.connect(post{ip: "10.0.0.1"}) // one connection, so that a bypass could spill over
	for _, test := range []struct{ received, want string }{
		{"Received: from a (a [198.51.100.1]) by mx\n", accepted},
		{"Received: from a (a [203.0.113.1]) by mx\nReceived: from a (a [198.51.100.1]) by a\n", spam},
		{"Received: from [198.51.100.1] (unknown [203.0.113.1]) by mx\n", spam},
		{"Received: by mx (Postfix, from userid 0)\nReceived: from a (a [198.51.100.1]) by a\n", spam},
		{"Received: from b (b [10.0.0.2]) by mx\nReceived: from a (a [192.0.2.9]) by b\n", "550 5.7.1 Mail from 192.0.2.9 is blocked"},
	} {
		wantEqual(t, test.received, r.send(receiver, post{text: ours + test.received + "\nspam\n"}), test.want)
	}
	wantEqual(t, "from outside", r.smtp(post{text: "Received: from a (a [198.51.100.1]) by mx\n\nspam\n", ip: "203.0.113.1"}), spam)
}

func TestAllowedClientSkipsAntiSpamButNotAttachments(t *testing.T) {
	r := newRig(t,
		must(filter.NewConnection(filter.ConnectionConfig{Allow: entries("192.0.2.7")})),
		must(filter.NewContent(filter.ContentConfig{BlockPhrases: []string{"hello"}, Directories: true})),
		must(filter.NewSenderID(filter.SenderIDConfig{OnFail: filter.ActionReject, Resolver: zone{}})),
		must(filter.NewSender(filter.SenderConfig{Blocked: []string{"example.org"}})),
		must(filter.NewRecipient(filter.RecipientConfig{Blocked: []string{"example.com"}})),
		must(filter.NewAttachment(filter.AttachmentConfig{Action: filter.ActionReject})))
	wantPrefix(t, r.smtp(post{}), accepted)
	wantPrefix(t, r.smtp(post{text: mixed(attached("a.exe", "x"))}), "550 5.7.1 The message has an attachment")
	wantPrefix(t, r.smtp(post{ip: "192.0.2.8"}), "554 5.1.0")
}
