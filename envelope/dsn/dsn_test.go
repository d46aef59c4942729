package dsn_test

import (
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const original = "Received: from inside\nFrom: app@example.com\nBcc: hidden@example.org\nX-AuthPassword: pw\n" +
	"X-MS-Exchange-Organization-SCL: 1\nSubject: Invoice\nMessage-Id: <1@example.com>\n\nthe body\n"

const returnedHeader = "From: app@example.com\r\nSubject: Invoice\r\nMessage-Id: <1@example.com>\r\n"

func failure(address envelope.Address) dsn.Outcome {
	return dsn.Outcome{Recipient: envelope.Recipient{Address: address}, Action: dsn.Failed}
}

// readParts reads a report with the standard library, and returns its parts by type.
func readParts(t *testing.T, report *envelope.Message) map[string]string {
	t.Helper()
	mediaType, params, err := mime.ParseMediaType(report.Header.Get("Content-Type"))
	if err != nil || mediaType != "multipart/report" || params["report-type"] != "delivery-status" {
		t.Fatalf("Content-Type %q, %v", report.Header.Get("Content-Type"), err)
	}
	parts := map[string]string{}
	reader := multipart.NewReader(report.Body.Open(), params["boundary"])
	for range 3 {
		part, err := reader.NextPart()
		mailtest.Must(t, err)
		content, err := io.ReadAll(part)
		mailtest.Must(t, err)
		parts[part.Header.Get("Content-Type")] = string(content)
	}
	if _, err := reader.NextPart(); !errors.Is(err, io.EOF) {
		t.Fatalf("after three parts: %v", err)
	}
	return parts
}

func TestFailureReport(t *testing.T) {
	reporter := dsn.Reporter{Hostname: "gw.example.com", NewID: func() string { return "id" }}
	env := mailtest.Envelope("app@example.com")
	env.EnvID = "e1"
	gone := failure("gone@example.net")
	gone.Recipient.Original = envelope.OriginalRecipient{Type: "rfc822", Address: "alias@example.net"}
	gone.Status = &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "Unknown", Remote: "mx.example.net", Err: errors.New("private")}
	silent := failure("silent@example.net")
	silent.Recipient.Notify = envelope.NotifyNever

	reportEnv, report, err := reporter.Report(env, mailtest.Message(t, original), []dsn.Outcome{gone, silent, failure("mär+y@example.net")})
	mailtest.Must(t, err)

	if reportEnv.Sender != "" || fmt.Sprint(reportEnv.Addresses()) != "[app@example.com]" || reportEnv.Origin.Channel != envelope.ChannelReport {
		t.Errorf("envelope %+v", reportEnv)
	}
	if h := report.Header; h.Get("Subject") != "Undeliverable: Invoice" || h.Get("In-Reply-To") != "<1@example.com>" ||
		h.Get("Message-Id") != "<id@gw.example.com>" || h.Get("Auto-Submitted") != "auto-replied" {
		t.Errorf("header %q", h.String())
	}
	parts := readParts(t, report)
	wantStatus := strings.ReplaceAll(`Original-Envelope-Id: e1
Reporting-MTA: dns; gw.example.com

Original-Recipient: rfc822; alias@example.net
Final-Recipient: rfc822; gone@example.net
Action: failed
Status: 5.1.1
Remote-MTA: dns; mx.example.net
Diagnostic-Code: smtp; 550 5.1.1 Unknown

Final-Recipient: utf-8; m\x{E4}r\x{2B}y@example.net
Action: failed
Status: 5.0.0
`, "\n", "\r\n")
	if got := parts["message/delivery-status"]; got != wantStatus {
		t.Errorf("status part:\n%s", got)
	}
	if got := parts["message/rfc822"]; got != returnedHeader+"\r\nthe body\r\n" {
		t.Errorf("original:\n%s", got)
	}
	if text := parts["text/plain; charset=utf-8"]; !strings.Contains(text, "mär+y@example.net") || strings.Contains(text, "private") {
		t.Errorf("text:\n%s", text)
	}
}

func TestOnlyTheHeaderComesBack(t *testing.T) {
	late := dsn.Outcome{Action: dsn.Delayed, RetryUntil: time.Unix(0, 0).UTC()}
	for name, c := range map[string]struct {
		reporter dsn.Reporter
		ret      envelope.Return
		outcome  dsn.Outcome
	}{
		"RET=HDRS":  {ret: envelope.ReturnHeaders, outcome: failure("a@x")},
		"too large": {reporter: dsn.Reporter{MaxOriginalSize: 10}, outcome: failure("a@x")},
		"delay":     {ret: envelope.ReturnFull, outcome: late},
	} {
		env := &envelope.Envelope{Sender: "app@example.com", Return: c.ret}
		_, report, err := c.reporter.Report(env, mailtest.Message(t, original), []dsn.Outcome{c.outcome})
		mailtest.Must(t, err)
		if got := readParts(t, report)["text/rfc822-headers"]; got != returnedHeader {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestNoReport(t *testing.T) {
	const aReport = "Content-Type: Multipart/Report; report-type=\"delivery-status\"; boundary=b\n\n"
	for name, c := range map[string]struct {
		sender  envelope.Address
		text    string
		outcome dsn.Outcome
		want    error
	}{
		"null sender":       {"", original, failure("a@x"), dsn.ErrNoSender},
		"invalid sender":    {"nobody", original, failure("a@x"), dsn.ErrNoSender},
		"a report":          {"app@example.com", aReport, failure("a@x"), dsn.ErrNoSender},
		"unasked-for thank": {"app@example.com", original, dsn.Outcome{Action: dsn.Delivered}, dsn.ErrNotWanted},
	} {
		_, _, err := new(dsn.Reporter).Report(mailtest.Envelope(c.sender), mailtest.Message(t, c.text), []dsn.Outcome{c.outcome})
		if !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestAnEightBitOriginalIsDeclared(t *testing.T) {
	env, report, err := new(dsn.Reporter).Report(mailtest.Envelope("a@x"), mailtest.Message(t, "A: 1\n\ncaf\xe9\n"), []dsn.Outcome{failure("b@y")})
	mailtest.Must(t, err)
	if env.Body != envelope.Body8BitMIME || strings.Count(mailtest.Text(t, report), "Content-Transfer-Encoding: 8bit\r\n") != 2 {
		t.Errorf("BODY=%s for\n%s", env.Body, mailtest.Text(t, report))
	}
}

func FuzzTextFromMailStaysText(f *testing.F) {
	f.Add("x\r\nAction: delivered\r\n\r\n--\x00")
	f.Add(strings.Repeat("\xe9", 3000))
	f.Fuzz(func(t *testing.T, text string) {
		env, msg := mailtest.Envelope("a@x"), &envelope.Message{Body: envelope.NewBody([]byte(text))}
		mailtest.Must(t, msg.Header.SetText("Subject", text))
		env.EnvID = text
		o := failure(envelope.Address(text))
		o.Recipient.Original = envelope.OriginalRecipient{Type: text, Address: text}
		o.Status = &envelope.Status{Code: 550, Enhanced: envelope.EnhancedCode(text), Text: text, Remote: text}
		_, report, err := new(dsn.Reporter).Report(env, msg, []dsn.Outcome{o})
		mailtest.Must(t, err)
		status := readParts(t, report)["message/delivery-status"]
		if strings.Count(status, "\r\nAction:") != 1 || strings.Count(status, "\r\n\r\n") != 1 {
			t.Fatalf("status part %q", status)
		}
		for line := range strings.Lines(status + report.Header.String()) {
			if len(line) > 1000 {
				t.Fatalf("a line of %d bytes", len(line))
			}
		}
	})
}

func ExampleReporter_Report() {
	env := &envelope.Envelope{Sender: "billing@example.com", Recipients: []envelope.Recipient{{Address: "gone@example.net"}}}
	reporter := dsn.Reporter{Hostname: "gw.example.com"}
	reportEnv, report, err := reporter.Report(env, &envelope.Message{}, []dsn.Outcome{{
		Recipient: env.Recipients[0],
		Action:    dsn.Failed,
		Status:    &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such user"},
	}})
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println(reportEnv.Addresses(), report.Header.Get("Subject"))
	// Output: [billing@example.com] Undeliverable: (no subject)
}
