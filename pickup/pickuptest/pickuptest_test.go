package pickuptest_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup/pickuptest"
	"github.com/mailroot/mailroot/replay"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func mail(to string) string { return "From: app@example.com\nTo: " + to + "\n\nhello\n" }

func want(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %#v, want %#v", got, want)
	}
}

func recipients(m *pickuptest.Message) string { return fmt.Sprint(m.Envelope.Addresses()) }

const invoice = `From: app@example.com
To: mary@example.net
Bcc: audit@example.com
Subject: =?iso-8859-1?q?R=E9sum=E9?=
Content-Type: multipart/mixed; boundary=outer

--outer
Content-Type: multipart/alternative; boundary=inner

--inner
Content-Type: text/plain; charset=iso-8859-1
Content-Transfer-Encoding: quoted-printable

caf=E9
bar
--inner
Content-Type: text/html

<p>hi</p>
--inner--
--outer
Content-Type: text/plain; name=notes.txt
Content-Transfer-Encoding: base64

AAEC
--outer
Content-Type: message/rfc822

Subject: inside

not the text
--outer--
`

func TestFileOfAnApplicationIsDecoded(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{})
	mailtest.Must(t, os.WriteFile(filepath.Join(dir.Path, "invoice.eml"), []byte(invoice), 0o600))
	m := dir.Next()
	want(t, recipients(m), "[mary@example.net audit@example.com]")
	want(t, m.Header.Text("Subject"), "Résumé")
	want(t, strings.Contains(m.Raw, "audit@"), false)
	want(t, m.Text, "café\nbar")
	want(t, m.HTML, "<p>hi</p>")
	want(t, m.Attachments, []pickuptest.Attachment{
		{Filename: "notes.txt", MediaType: "text/plain", Content: []byte{0, 1, 2}},
		{MediaType: "message/rfc822", Content: []byte("Subject: inside\r\n\r\nnot the text")},
	})
}

func TestDroppedFilesComeInOrder(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{})
	for i := range 20 {
		dir.Drop(mail(fmt.Sprintf("u%d@example.net", i)))
	}
	for i := range 20 {
		want(t, recipients(dir.Next()), fmt.Sprintf("[u%d@example.net]", i))
	}
}

func TestBadmailComesAtOnce(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{})
	for content, reason := range map[string]string{"To: mary@example.net\n\nhello\n": "no sender", "": "empty"} {
		dir.Drop(content)
		bad := dir.NextBadmail()
		kept, err := os.ReadFile(bad.Path)
		mailtest.Must(t, err)
		want(t, string(kept), content)
		want(t, strings.Contains(bad.Reason, reason), true)
	}
	want(t, len(dir.Drain()), 0)
}

func TestDrainSeesFreshFilesAndTheWatchGoesOn(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{AnyName: true, Parser: &replay.Parser{}})
	const file = "X-Sender: <app@example.com>\nX-Receiver: <mary@example.net>\n"
	mailtest.Must(t, os.WriteFile(filepath.Join(dir.Path, "no-extension"), []byte(file+mail("ann@example.net")), 0o600))
	want(t, len(dir.Drain()), 1)
	want(t, dir.Events()[0].Origin.Channel, envelope.ChannelReplay)
	dir.Drop(file + mail("ann@example.net"))
	want(t, recipients(dir.Next())+recipients(dir.Next()), "[mary@example.net][mary@example.net]")
}

func TestScriptedFailures(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{})
	dir.Transport.FailNext(errors.New("down"), envelope.RecipientErrors{nil, errors.New("busy"), errors.New("busy")}, nil)
	dir.Transport.FailRecipient("gone@EXAMPLE.net", &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such user"})
	dir.Drop(mail("mary@example.net, ann@example.net, gone@example.net"))
	want(t, recipients(dir.Next()), "[mary@example.net]")
	want(t, recipients(dir.Next()), "[ann@example.net]")
	report := dir.Next()
	want(t, recipients(report), "[app@example.com]")
	want(t, strings.Contains(report.Text, "No such user"), true)
	want(t, dir.Transport.Attempts(), 4)

	dir.Transport.FailRecipient("gone@example.net", nil)
	dir.Drop(mail("gone@example.net"))
	want(t, recipients(dir.Next()), "[gone@example.net]")
}

func onSubmitted(hook func(*agent.Mail) error) agent.Agent {
	return agent.New("test", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error { return hook(m) }})
}

var tagger = onSubmitted(func(m *agent.Mail) error { return m.Message.Header.Set("X-App", "billing") })

func TestAgentsActBeforeTheRecorder(t *testing.T) {
	dir := pickuptest.Watch(t, pickuptest.Config{Agents: []agent.Agent{tagger}})
	dir.Drop(mail("mary@example.net"))
	want(t, dir.Next().Header.Get("X-App"), "billing")
}

func TestRunAgent(t *testing.T) {
	results, err := pickuptest.RunAgent(t, tagger, mail("mary@example.net"))
	mailtest.Must(t, err)
	want(t, results[0].Header.Get("X-App"), "billing")
	want(t, results[0].Text, "hello\n")

	for verdict, outcome := range map[error]string{
		agent.Reject(550, "5.7.1", "No"): "fail 550",
		agent.Quarantine("odd"):          "quarantine",
		agent.Discard("noise"):           "",
		agent.Defer(0, "later"):          "deferred",
	} {
		results, err := pickuptest.RunAgent(t, onSubmitted(func(*agent.Mail) error { return verdict }), mail("mary@example.net"))
		got := ""
		for _, r := range results {
			if got += string(r.Fate); r.Fate == agent.FateFail {
				got += fmt.Sprint(" ", r.Status.Code)
			}
		}
		if errors.As(err, new(*agent.Deferral)) {
			got += "deferred"
		}
		want(t, got, outcome)
	}
}

// doomed notes how a test would have failed.
type doomed struct {
	testing.TB
	failure chan string
}

func (d doomed) Fatalf(format string, args ...any) {
	d.failure <- fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestWaitingInVainFailsTheTest(t *testing.T) {
	inner := doomed{t, make(chan string, 1)}
	dir := pickuptest.Watch(inner, pickuptest.Config{Timeout: time.Millisecond})
	go dir.Next()
	want(t, <-inner.failure, "pickuptest: no message came within 1ms (0 came before)")
	go dir.NextBadmail()
	want(t, <-inner.failure, "pickuptest: no badmail came within 1ms (0 came before)")
}
