package filter_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/smtp"
	"net/textproto"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/replay"
)

// listen starts a server on loopback, and returns its address.
func (r *rig) listen() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	server := &smtpd.Server{Transport: r.transport(), Pipeline: r.pipeline, Hostname: "mx.example.com"}
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- server.Serve(ctx, listener) }()
	r.t.Cleanup(func() {
		stop()
		mailtest.Must(r.t, <-done)
	})
	return listener.Addr().String()
}

// sendMail sends a message to mary, and returns the reply that ended it.
func sendMail(address, from, text string) string {
	err := smtp.SendMail(address, nil, from, []string{"mary@example.com"}, []byte(text))
	if refusal, ok := errors.AsType[*textproto.Error](err); ok {
		return fmt.Sprint(refusal.Code, " ", refusal.Msg)
	}
	return reply(err)
}

// drain sends the files in dir.
func (r *rig) drain(dir string, parser pickup.FileParser) {
	watcher := &pickup.DirectoryWatcher{Dir: dir, Parser: parser, Transport: r.transport(), SettleTime: -1}
	mailtest.Must(r.t, watcher.Drain(r.t.Context()))
	wantEqual(r.t, "files left", len(must(filepath.Glob(filepath.Join(dir, "[^.]*")))), 0)
}

func (r *rig) drop(text string) {
	dir := r.t.TempDir()
	mailtest.Must(r.t, os.WriteFile(filepath.Join(dir, "a.eml"), []byte(text), 0o600))
	r.drain(dir, nil)
}

// wantMail checks that the bytes delivered to one address have each of the texts.
func (r *rig) wantMail(to envelope.Address, texts ...string) string {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	var found []string
	for _, l := range r.delivered {
		if fmt.Sprint(l.env.Addresses()) == "["+string(to)+"]" {
			found = append(found, mailtest.Text(r.t, l.msg))
		}
	}
	if len(found) != 1 {
		r.t.Fatalf("%s got %d messages, want 1; decisions: %q", to, len(found), r.decisions)
	}
	for _, text := range texts {
		if !strings.Contains(found[0], mailtest.CRLF(text)) {
			r.t.Errorf("%q is not in:\n%s", text, found[0])
		}
	}
	return found[0]
}

const greeting = "From: bob@example.org\nTo: mary@example.com\nSubject: 0\n\nHello\n"

func TestConnectionFilterOverASocket(t *testing.T) {
	c := must(filter.NewConnection(filter.ConnectionConfig{
		BlockProviders: []filter.DNSList{{Zone: "bl.example.net"}}, Resolver: zone{"A 1.0.0.127.bl.example.net.": {"127.0.0.2"}},
	}))
	r := newRig(t, c)
	address := r.listen()
	client := must(smtp.Dial(address))
	defer func() { _ = client.Close() }()
	mailtest.Must(t, client.Mail("bob@example.org"))
	wantPrefix(t, fmt.Sprint(client.Rcpt("mary@example.com")), "550 ")
	wantEqual(t, "the connection is closed", client.Noop() != nil, true)

	mailtest.Must(t, c.AllowList().Add(filter.IPEntry{Network: "127.0.0.1"}))
	wantEqual(t, "once allowed", sendMail(address, "bob@example.org", greeting), accepted)
	r.wantMail("mary@example.com", "\n\nHello\n")
}

func TestInternalServerOverASocket(t *testing.T) {
	r := newRig(t, must(filter.NewConnection(filter.ConnectionConfig{Block: entries("192.0.2.7"), InternalServers: []string{"127.0.0.1"}})))
	address := r.listen()
	wantPrefix(t, sendMail(address, "bob@example.org", "Received: from a (a [192.0.2.7]) by mx\n"+greeting), blocked)
	wantPrefix(t, sendMail(address, "bob@example.org", "Received: from a (a [192.0.2.8]) by mx\n"+greeting), accepted)
	r.wantMail("mary@example.com", "[192.0.2.8]")
}

func TestKeptMailReplaysThroughTheAttachmentFilter(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "filter")
	r := newRig(t,
		must(filter.NewSender(filter.SenderConfig{Blocked: []string{"example.org"}, Action: filter.ActionKeep, Dir: dir, Directories: true})),
		must(filter.NewAttachment(filter.AttachmentConfig{Directories: true})))
	wantEqual(t, "reply", sendMail(r.listen(), "bob@example.org", mixed(attached("a.exe", program))), accepted)
	r.drop("From: eve@example.org\nTo: john@example.com\n\nFrom a file\n")
	wantEqual(t, "delivered before the replay", len(r.delivered), 0)

	r.drain(dir, &replay.Parser{})
	r.wantMail("mary@example.com", "Please see the file.", "a.exe.txt")
	r.wantMail("john@example.com", "\n\nFrom a file\n")
}

func TestSenderFilterRejectsAndStamps(t *testing.T) {
	r := newRig(t, must(filter.NewSender(filter.SenderConfig{Blocked: []string{"example.org"}})))
	wantEqual(t, "reply", sendMail(r.listen(), "other@example.net", greeting), "554 5.1.0 Sender Denied")

	r = newRig(t, must(filter.NewSender(filter.SenderConfig{Blocked: []string{"example.org"}, Action: filter.ActionStamp, Directories: true})))
	r.drop(greeting)
	r.wantMail("mary@example.com", "X-Blocked-Sender: <bob@example.org>\n")
}

func TestRecipientFilterFromAFile(t *testing.T) {
	r := recipientRig(t, filter.RecipientConfig{Lookup: true, Directories: true})
	r.drop("From: app@example.com\nTo: mary@example.com, all@example.com, nobody@example.com\n\nHello\n")
	r.wantMail("mary@example.com", "\n\nHello\n")
	r.wantMail("app@example.com", "Status: 5.1.1", "rfc822; all@example.com", "rfc822; nobody@example.com")
}

func TestSenderIDOverASocket(t *testing.T) {
	r := newRig(t, must(filter.NewSenderID(filter.SenderIDConfig{
		OnFail: filter.ActionReject, Resolver: zone{"TXT example.org.": {"v=spf1 ip4:127.0.0.1 -all"}, "TXT example.net.": {"v=spf1 -all"}},
	})))
	address := r.listen()
	wantPrefix(t, sendMail(address, "bob@example.org", "From: eve@example.net\n\nHello\n"), "550 5.7.23")
	wantPrefix(t, sendMail(address, "bob@example.org", greeting), accepted)
	wantPrefix(t, r.wantMail("mary@example.com", fieldResult+": Pass\n", "Organization-PRD: example.org\n"), "Received-SPF: pass ")
}

func TestContentFilterFromAFile(t *testing.T) {
	r := newRig(t, must(filter.NewContent(filter.ContentConfig{BlockPhrases: []string{"free money"}, Score: scoreBySubject, Directories: true})))
	r.drop("From: app@example.com\nTo: mary@example.com\nSubject: 0\n\nFree money\n")
	r.drop("From: app@example.com\nTo: mary@example.com\nSubject: 5\n\nHello\n")
	r.wantMail("app@example.com", "Message rejected as spam")
	r.wantMail("mary@example.com", fieldSCL+": 5\n", "X-Spam-Flag: YES\n", "\n\nHello\n")
}

func TestAttachmentFilterFromAFile(t *testing.T) {
	r := newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{Directories: true})))
	report := attached("report.pdf", "%PDF-1.7")
	r.drop("To: mary@example.com\n" + mixed(attached("a.zip", nested(2, "photo.jpg", program)), report))
	got := r.wantMail("mary@example.com", "Please see the file.", "a.zip.txt", report)
	wantEqual(t, "the zip file was delivered", strings.Contains(got, "UEsDB"), false)
}

func TestProtocolAnalysisOverASocket(t *testing.T) {
	r := newAnalysisRig(t, filter.ProtocolAnalysisConfig{})
	address := r.listen()
	wantPrefix(t, sendMail(address, "bob@example.org", greeting), accepted)
	for range 19 {
		wantEqual(t, "spam", sendMail(address, "bob@example.org", rated(8)), "550 5.7.1 Message rejected as spam")
	}
	wantPrefix(t, sendMail(address, "bob@example.org", greeting), blocked)
	r.wantMail("mary@example.com", fieldSCL+": 0\n", "\n\nHello\n")
}

func TestOrganizationFieldsStayInside(t *testing.T) {
	content := must(filter.NewContent(filter.ContentConfig{Score: scoreBySubject, Directories: true}))
	r := &rig{t: t, pipeline: must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{content}}))}
	r.drop("From: app@example.com\nTo: mary@example.com\nSubject: 5\n\nHello\n")
	wantEqual(t, "the SCL left", strings.Contains(r.wantMail("mary@example.com", "X-Spam-Flag: YES\n"), fieldSCL), false)
}
