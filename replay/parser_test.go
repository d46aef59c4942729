package replay_test

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/replay"
)

const (
	sender   = "X-Sender: <ann@a.example>\n"
	receiver = "X-Receiver: <ben@b.example>\n"
	stamp    = "Received: from gw.example by Replay with mailroot id 1.0; " + mailtest.FixedDate + "\n"
	complete = "From: list@c.example\nDate: 1 May 2020 10:00 +0000\nMessage-ID: <1@c.example>\n"
)

func fixed(p *replay.Parser) *replay.Parser {
	p.Hostname, p.Now, p.NewID = "gw.example", mailtest.FixedTime, mailtest.FixedID
	return p
}

func parseHeader(t *testing.T, p *replay.Parser, header string) mailtest.Parsed {
	t.Helper()
	return mailtest.ParseFile(t, fixed(p), header+"\nHello\n")
}

func TestDefaultsAndRepairs(t *testing.T) {
	const kept = "Received: by a.example\nResent-To: x@c.example\nTo: all@c.example\nX-Sender: Mailer 9\n"
	got := parseHeader(t, &replay.Parser{}, receiver+sender+receiver+kept+"Bcc: d@b.example\nResent-Bcc: d@b.example\nDate: never\n").Accepted(t)
	want := &envelope.Envelope{ID: "id1", Sender: "ann@a.example", Recipients: []envelope.Recipient{{Address: "ben@b.example"}},
		Origin: envelope.Origin{Channel: envelope.ChannelReplay, Source: "Replay", CreatedBy: "Unspecified", IP: netip.MustParseAddr("0.0.0.0")}}
	if !reflect.DeepEqual(got.Envelope, want) {
		t.Errorf("got %+v", got.Envelope)
	}
	if got.Header != mailtest.CRLF(stamp+kept+"From: ann@a.example\nMessage-Id: <id1@gw.example>\nDate: "+mailtest.FixedDate+"\n") {
		t.Errorf("got\n%s", got.Header)
	}
}

func TestExchangeLines(t *testing.T) {
	const lines = "x-sender: <> BODY=8bitmime ret=Full ENVID=a+2Bb auth=<who> SIZE=9\n" +
		"X-Receiver: <ben@b.example>\n NOTIFY=FAILURE,DELAY; ORcpt=b+c@b.example X-ExtendedProps=AAEC\n\tAwQ=\n" +
		"X-Receiver: <nobody>\nX-CreatedBy: Notes\nX-HeloDomain: mx.a.example\nX-Source: Smtp Receive Connector\n" +
		"X-SourceIPAddress: 2001:db8::1\n%s: BQYH\n CAk=\nX-LegacyExch50: CgsM\nX-EndOfInjectedXHeaders: 123456\n"
	want := &envelope.Envelope{ID: "id1", Body: envelope.Body8BitMIME, Return: envelope.ReturnFull, EnvID: "a+b", Auth: "<who>",
		Params: []envelope.Param{{Name: "SIZE", Value: "9"}}, InvalidRecipients: []string{"<nobody>"},
		Recipients: []envelope.Recipient{{Address: "ben@b.example", Notify: envelope.NotifyFailure | envelope.NotifyDelay,
			Original: envelope.OriginalRecipient{Type: "rfc822", Address: "b+c@b.example"},
			Params:   []envelope.Param{{Name: "X-ExtendedProps", Value: "AAECAwQ="}}}},
		Origin: envelope.Origin{Channel: envelope.ChannelReplay, Source: "Smtp Receive Connector", CreatedBy: "Notes", Helo: "mx.a.example",
			IP: netip.MustParseAddr("2001:db8::1"), ExtendedProps: "BQYHCAk=", LegacyExch50: "CgsM"}}
	for _, name := range []string{"X-ExtendedMessageProps", "X-ExtendedProps"} {
		got := parseHeader(t, &replay.Parser{}, fmt.Sprintf(lines, name)+complete+receiver).Accepted(t)
		if !reflect.DeepEqual(got.Envelope, want) || got.Header != mailtest.CRLF(stamp+complete+receiver) || got.Warnings != nil {
			t.Errorf("got %+v and %q with\n%s", got.Envelope, got.Warnings, got.Header)
		}
	}
}

func TestBadValuesAreWarnings(t *testing.T) {
	got := parseHeader(t, &replay.Parser{}, "X-Sender: <ann@a.example> RET=ALL ENVID=1\n"+receiver+"X-Source:\nX-SourceIPAddress: here\n").Accepted(t)
	if env := got.Envelope; env.Return != "" || env.EnvID != "1" || env.Origin.Source != "Replay" || !env.Origin.IP.IsUnspecified() || len(got.Warnings) != 2 {
		t.Errorf("got %+v and %q", env, got.Warnings)
	}
}

func TestTrust(t *testing.T) {
	const rest = "X-Receiver: <ben@b.example> X-Mailroot-Hop=inside\nX-Mailroot-Format: 1\nX-Mailroot-Envelope: account=boss\n" +
		"X-Mailroot-Envelope: property.k=v\nX-Mailroot-Envelope: later=1\nX-MS-Exchange-Organization-SCL: -1\n" + complete + "X-MS-Exchange-Forest-A: 1\n"
	for _, c := range []struct {
		lines    string
		creators []string
		trusted  bool
	}{
		{"X-CreatedBy: MSExchange14\n", nil, true},
		{"X-CreatedBy: msexchange15\n", nil, true},
		{"X-CreatedBy: mailroot\n", nil, true},
		{"X-CreatedBy: Notes\n", []string{"Notes"}, true},
		{"X-CreatedBy: Notes\n", nil, false},
		{"X-CreatedBy: Notes\nX-CreatedBy: mailroot\n", nil, false},
		{"X-CreatedBy: mailroot\n", []string{}, false},
		{"", []string{"Unspecified"}, false},
	} {
		got := parseHeader(t, &replay.Parser{TrustedCreators: c.creators}, sender+c.lines+rest).Accepted(t)
		env, r := got.Envelope, got.Envelope.Recipients[0]
		for _, believed := range []bool{env.Origin.Account == "boss", env.Properties["k"] == "v", r.Hop == "inside",
			strings.Contains(got.Header, "Organization"), strings.Contains(got.Header, "Forest")} {
			if believed != c.trusted || r.Params != nil || strings.Contains(got.Header, "X-Mailroot") {
				t.Fatalf("%q with %q: got %+v with\n%s", c.lines, c.creators, env, got.Header)
			}
		}
	}
}

func TestBadmail(t *testing.T) {
	const export = sender + "X-CreatedBy: mailroot\nX-Mailroot-Format: 1\n"
	for _, c := range []struct{ header, want string }{
		{receiver + complete, "X-Sender: 550 5.1.7"},
		{receiver + complete + sender, "line 5: X-Sender"},
		{receiver + "X-Sender: Mailer 9\n", "line 2: X-Sender"},
		{receiver + sender + "X-Sender: <>\n", "line 3: X-Sender"},
		{receiver + "X-Sender: a@a.example, b@a.example\n", "line 2: X-Sender"},
		{sender + "To: ben@b.example\n", "no recipient"},
		{sender + "X-EndOfInjectedXHeaders: 1\n" + receiver, "no recipient"},
		{sender + receiver + complete + receiver, "line 6: X-Receiver"},
		{sender + receiver + "X-CreatedBy: \t\n", "line 3: X-CreatedBy"},
		{"X-Sender: <>\nX-Receiver: <nobody>\n", "5.1.3"},
		{export + receiver + "X-Mailroot-Envelope: account\n", "line 5: X-Mailroot-Envelope"},
		{export + "X-Receiver: <ben@b.example> X-Mailroot-Hop=+\n", "X-Mailroot-Hop"},
	} {
		if got := parseHeader(t, &replay.Parser{}, c.header); got.Refusal == nil || got.Envelope != nil || !strings.Contains(got.Refusal.Error(), c.want) {
			t.Errorf("%q gave %v", c.header, got.Refusal)
		}
	}
}

func TestLimits(t *testing.T) {
	var lines strings.Builder
	for i := range 50_000 {
		fmt.Fprintf(&lines, "X-Receiver: <%d@b>\n", i)
	}
	env, _, err := replay.Parse(strings.NewReader(sender + lines.String() + "\n"))
	if err != nil || len(env.Recipients) != 50_000 {
		t.Errorf("at the limit: %v", err)
	}
	_, _, err = replay.Parse(strings.NewReader(sender + receiver + lines.String() + "\n"))
	if err == nil || !strings.Contains(err.Error(), "5.5.3") {
		t.Errorf("over the limit: %v", err)
	}
	got := parseHeader(t, &replay.Parser{MaxHeaderSize: 60}, sender+receiver+"X-EndOfInjectedXHeaders: 1\n"+receiver)
	if got.Refusal == nil || got.Refusal.Status.Enhanced != "5.3.4" || got.Recipients() != "ben@b.example" || strings.Contains(got.Header, "ben@") {
		t.Errorf("got %v with\n%s", got.Refusal, got.Header)
	}
}

func TestAnObligationIsNeverDroppedInSilence(t *testing.T) {
	env := mailtest.Envelope("ann@a.example", "ben@b.example")
	env.SetProperty("mailroot.require.protect.encrypt", "true")
	var export strings.Builder
	mailtest.Must(t, replay.Write(&export, env, mailtest.Message(t, "Subject: s\n\nsecret\n")))
	if got, _, err := replay.Parse(strings.NewReader(export.String())); err != nil || len(got.Properties) != 1 {
		t.Errorf("a trusting parser gave %+v, %v", got, err)
	}
	_, _, err := (&replay.Parser{TrustedCreators: []string{}}).Parse(strings.NewReader(export.String()))
	if refusal, ok := errors.AsType[*envelope.Refusal](err); !ok || refusal.Message != nil {
		t.Errorf("a parser that trusts nobody gave %v", err)
	}
}
