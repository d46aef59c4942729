package filter_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const denied = "554 5.1.0 Sender Denied (closed)"

func TestSenderMatching(t *testing.T) {
	f := must(filter.NewSender(filter.SenderConfig{Blocked: []string{"Eve@Example.org", "@one.example", "*.all.example", "bücher.example"}}))
	for _, test := range []struct {
		post post
		want string
	}{
		{post{from: "EVE@example.ORG"}, denied},
		{post{from: `"eve"@example.org`}, denied},
		{post{from: "steve@example.org"}, accepted},
		{post{from: "a@one.example"}, denied},
		{post{from: "a@sub.one.example"}, accepted},
		{post{from: "a@all.example"}, denied},
		{post{from: "a@deep.sub.all.example"}, denied},
		{post{from: "a@small.example"}, accepted},
		{post{from: "a@xn--bcher-kva.example"}, denied},
		{post{from: "<>"}, accepted},
		{post{from: "eve@example.org", account: "eve"}, accepted},
		{post{text: "From: bob@example.org\nFrom: a@example.org, Eve <eve@example.org>\n\nHello\n"}, denied},
		{post{text: "From: bob@example.org\nSender: eve@example.org\n\nHello\n"}, denied},
		{post{text: "From: \"eve@example.org\" <bob@example.org>\n\nHello\n"}, accepted},
	} {
		wantEqual(t, fmt.Sprint(test.post), newRig(t, f).smtp(test.post), test.want)
	}
}

func TestSenderOptions(t *testing.T) {
	f := must(filter.NewSender(filter.SenderConfig{BlockBlank: true, Authenticated: true, Directories: true}))
	r := newRig(t, f)
	wantEqual(t, "blank", r.smtp(post{from: "<>", account: "bob"}), denied)
	wantEqual(t, "our own report", r.via(envelope.ChannelReport, post{from: "<>"}), accepted)

	mailtest.Must(t, f.SetBlocked([]string{"example.org"}))
	wantEqual(t, "a bad list is refused", f.SetBlocked([]string{"not a domain"}) != nil, true)
	wantEqual(t, "after the change", r.smtp(post{}), denied)
}

func TestFullQuotaDefersThatMessageAlone(t *testing.T) {
	dir := t.TempDir()
	r := newRig(t, must(filter.NewSender(filter.SenderConfig{
		Blocked: []string{"example.org"}, Action: filter.ActionKeep, Dir: dir, Quota: 1000, Directories: true,
	})))
	kept := 0
	for ; r.smtp(post{}) == accepted; kept++ {
		if kept > 100 {
			t.Fatal("the quota is never full")
		}
	}
	wantEqual(t, "some were kept", kept > 0, true)
	wantEqual(t, "files", len(must(os.ReadDir(dir))), kept)
	wantEqual(t, "delivered", len(r.delivered), 0)
	r.wantDecision("sender-filter defer:")

	env, msg := post{text: "Subject: a\n\n" + strings.Repeat("x", 500)}.letter(t)
	env.Origin.Channel = envelope.ChannelPickup
	err := r.transport().Send(t.Context(), env, msg)
	wantPrefix(t, reply(err), "451")
	wantEqual(t, "the watcher would pause", errors.Is(err, envelope.ErrUnavailable), false)
}

func recipientRig(t *testing.T, config filter.RecipientConfig) *rig {
	config.Blocked = []string{"all@example.com"}
	return newRigWith(t, agent.Config{
		Agents: []agent.Agent{must(filter.NewRecipient(config))},
		Directory: agent.DirectoryFunc(func(_ context.Context, a envelope.Address) (agent.Entry, error) {
			switch a.Local() {
			case "nobody":
				return agent.Entry{}, agent.ErrNotFound
			case "outage":
				return agent.Entry{}, errors.New("the directory is down")
			}
			return agent.Entry{}, nil
		}),
	})
}

func TestRecipientFilterTarpitsEachRefusal(t *testing.T) {
	const unknown = "550 5.1.1 User unknown"
	for _, test := range []struct {
		config filter.RecipientConfig
		post   post
		want   string
		wait   time.Duration
	}{
		{filter.RecipientConfig{Lookup: true}, post{}, accepted, 0},
		{filter.RecipientConfig{}, post{to: []envelope.Address{"ALL@example.com"}}, unknown, 5 * time.Second},
		{filter.RecipientConfig{Tarpit: -1}, post{to: []envelope.Address{"all@example.com"}}, unknown, 0},
		{filter.RecipientConfig{}, post{to: []envelope.Address{"all@example.com"}, account: "bob"}, accepted, 0},
		{filter.RecipientConfig{Lookup: true}, post{to: []envelope.Address{"nobody@example.com", "all@example.com"}}, unknown, 10 * time.Second},
		{filter.RecipientConfig{Lookup: true}, post{to: []envelope.Address{"nobody@example.net"}}, accepted, 0},
		{filter.RecipientConfig{Lookup: true}, post{to: []envelope.Address{"outage@example.com"}}, "451", 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			start := time.Now()
			wantPrefix(t, recipientRig(t, test.config).smtp(test.post), test.want)
			wantEqual(t, fmt.Sprint("the wait for ", test.post.to), time.Since(start), test.wait)
		})
	}
}

func TestDirectoriesSwitch(t *testing.T) {
	makers := map[string]func(on bool) agent.Agent{
		"sender": func(on bool) agent.Agent {
			return must(filter.NewSender(filter.SenderConfig{Blocked: []string{"example.org"}, Action: filter.ActionStamp, Directories: on}))
		},
		"recipient": func(on bool) agent.Agent {
			return must(filter.NewRecipient(filter.RecipientConfig{Blocked: []string{"all@example.com"}, Tarpit: -1, Directories: on}))
		},
		"content": func(on bool) agent.Agent { return must(filter.NewContent(filter.ContentConfig{Directories: on})) },
		"attachment": func(on bool) agent.Agent {
			return must(filter.NewAttachment(filter.AttachmentConfig{Uninspectable: filter.ActionStamp, Directories: on}))
		},
	}
	p := post{to: []envelope.Address{"mary@example.com", "all@example.com"}, text: mixed(attached("a.zip", "no zip"))}
	for name, newAgent := range makers {
		for _, on := range []bool{false, true} {
			for _, channel := range []envelope.Channel{envelope.ChannelSMTP, envelope.ChannelPickup, envelope.ChannelReplay, envelope.ChannelReport, envelope.ChannelAgent} {
				r, want := newRig(t, newAgent(on)), 0
				if channel == envelope.ChannelSMTP {
					r.smtp(p)
				} else {
					r.via(channel, p)
				}
				if channel == envelope.ChannelSMTP || on && (channel == envelope.ChannelPickup || channel == envelope.ChannelReplay) {
					want = 1
				}
				wantEqual(t, fmt.Sprintf("decisions of %s on %s mail with Directories %v", name, channel, on), len(r.decisions), want)
			}
		}
	}
}
