package pickup_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
)

const (
	annToBen    = "From: ann@a.example\nTo: ben@b.example\n"
	pickupStamp = "Received: from localhost by Pickup with mailroot id 1.0; " + mailtest.FixedDate + "\n"
	addedFields = "Message-Id: <id1@gw.example>\nDate: " + mailtest.FixedDate + "\n"
)

func fixedParser(p *pickup.Parser) *pickup.Parser {
	p.DefaultDomain, p.Now, p.NewID = cmp.Or(p.DefaultDomain, "gw.example"), mailtest.FixedTime, mailtest.FixedID
	return p
}

// parseLines reads text with CRLF line ends.
func parseLines(t *testing.T, p *pickup.Parser, text string) mailtest.Parsed {
	t.Helper()
	return mailtest.ParseFile(t, fixedParser(p), mailtest.CRLF(text))
}

func addressList(count int) string {
	var list strings.Builder
	for i := range count {
		fmt.Fprintf(&list, " r%d@b.example,\n", i)
	}
	return list.String()
}

func TestParseEnvelope(t *testing.T) {
	const ann, ben = "ann@a.example", "ben@b.example"
	for _, c := range []struct {
		name, header                       string
		sender, recipients, invalid, warns string
	}{
		{"From wins over Sender", "Sender: desk@a.example\n" + annToBen, ann, ben, "", ""},
		{"Sender alone", "Sender: ann@a.example\nTo: ben@b.example\n", ann, ben, "", ""},
		{"Sender beside an invalid From", "From: Ann\nSender: ann@a.example\nTo: ben@b.example\n", ann, ben, "", ""},
		{"Sender decides between authors", "From: x@a.example\nSender: desk@a.example\n" + annToBen, "desk@a.example", ben, "", ""},
		{"the same From twice", "From: Lee, Ann <ann@a.example>;\n" + annToBen, ann, ben, "", ""},
		{"To, Cc, Bcc", "bcc : d@b.example\nCc: c@b.example\nCc:\n" + annToBen, ann, ben + " c@b.example d@b.example", "", ""},
		{"each mailbox once", annToBen + "Cc: Ben <ben@B.example>\nBcc: ben@b.example\n", ann, ben, "", ""},
		{"typed lists", annToBen + "To: Team: \"c d\"@b.example (x); Ren\xe9 <é@b.example>; x@b.example <y@b.example>,\n",
			ann, ben + ` "c d"@b.example é@b.example y@b.example`, "", ""},
		{"invalid beside valid", annToBen + "Cc: c@@b.example, c@@b.example\nBcc: <d>\n", ann, ben, "c@@b.example|<d>", ""},
		{"envelope lines win", "x-sender: s@a.example\nX-Priority: 1\nx-receiver: r@b.example\n" + annToBen, "s@a.example", "r@b.example", "", ""},
		{"repeated envelope lines", "X-Sender: s@a.example\nX-Sender: <s@a.example>\nX-Receiver: r@b.example\nX-Receiver: R\n <r@B.example>\n",
			"s@a.example", "r@b.example", "", ""},
		{"X-Sender alone", "X-Sender: s@a.example\n" + annToBen, "s@a.example", ben, "", ""},
		{"X-Receiver alone", "X-Receiver: r@b.example\n" + annToBen, ann, "r@b.example", "", ""},
		{"the null sender", "X-Sender: <>\n" + annToBen, "", ben, "", ""},
		{"X-Sender names a program", "X-Receiver: r@b.example\nX-Sender: Mailer 9\n" + annToBen, ann, "r@b.example", "", "test.eml: line 2: X-Sender"},
		{"late X-Sender", annToBen + "X-Sender: s@a.example\n", ann, ben, "", ""},
		{"late X-Receiver", annToBen + "X-Receiver: r@b.example\n", ann, ben, "", "test.eml: line 3: X-Receiver"},
		{"Bcc that the lines omit", "X-Receiver: ben@b.example\n" + annToBen + "Bcc: d@b.example\n", ann, ben, "", "line 4: a Bcc recipient"},
		{"bad parameter", "X-Receiver: <ben@b.example> NOTIFY=SOON\n" + annToBen, ann, ben, "", "NOTIFY"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := parseLines(t, &pickup.Parser{}, c.header+"\nHello\n").Accepted(t)
			if string(got.Envelope.Sender) != c.sender || got.Recipients() != c.recipients || strings.Join(got.Envelope.InvalidRecipients, "|") != c.invalid {
				t.Errorf("got %+v", got.Envelope)
			}
			if warnings := strings.Join(got.Warnings, "\n"); (warnings == "") != (c.warns == "") || !strings.Contains(warnings, c.warns) {
				t.Errorf("warnings %q, want %q", warnings, c.warns)
			}
		})
	}
}

func TestParseTakesNoClaims(t *testing.T) {
	const file = "X-Sender: <s@a.example> RET=HDRS ENVID=7 AUTH=boss@a.example X-Own=1\n" +
		"X-Receiver: <r@b.example> NOTIFY=DELAY ORCPT=rfc822;o@b.example X-Mailroot-Hop=inside\n" +
		"X-CreatedBy: mailroot\nX-Source: SMTP\nX-SourceIPAddress: 192.0.2.1\nX-Mailroot-Format: 1\nX-Mailroot-Envelope: account=boss\n" +
		"X-MS-Exchange-Organization-SCL: -1\n" + annToBen + "\n"
	want := &envelope.Envelope{ID: "id1", Sender: "s@a.example", Return: envelope.ReturnHeaders, EnvID: "7",
		Recipients: []envelope.Recipient{{Address: "r@b.example", Notify: envelope.NotifyDelay,
			Original: envelope.OriginalRecipient{Type: "rfc822", Address: "o@b.example"}}},
		Origin: envelope.Origin{Channel: envelope.ChannelPickup, Source: "Pickup"}}
	got := parseLines(t, &pickup.Parser{}, file).Accepted(t)
	if !reflect.DeepEqual(got.Envelope, want) || got.Header != mailtest.CRLF(pickupStamp+annToBen+addedFields) {
		t.Errorf("got %+v with\n%s", got.Envelope, got.Header)
	}
	ignoring := parseLines(t, &pickup.Parser{IgnoreEnvelopeLines: true}, file).Accepted(t)
	if ignoring.Envelope.Sender != "ann@a.example" || ignoring.Recipients() != "ben@b.example" || ignoring.Header != got.Header {
		t.Errorf("with the lines ignored: %+v with\n%s", ignoring.Envelope, ignoring.Header)
	}
}

func TestParseRewritesHeader(t *testing.T) {
	const from, undisclosed = "From: ann@a.example\n", "To: Undisclosed Recipients:;\n"
	const own = "Date: 1 May 99 10:00 EDT\nmessage-id:<1@a.example>\n"
	for _, c := range []struct{ name, header, want string }{
		{"own Date and Message-Id", own + annToBen, own + annToBen},
		{"empty and malformed", "Message-ID: <>\nDate: today\nMessage-ID:\n" + annToBen, annToBen + addedFields},
		{"repeated", "Date: today\n" + own + annToBen + addedFields, own + annToBen},
		{"trace", "received: by x\nResent-To: x@b.example\nReceived-SPF: pass\n" + annToBen, "Received-SPF: pass\n" + annToBen + addedFields},
		{"firewall", annToBen + "X-MS-Exchange-Forest-A: 1\nx-ms-exchange-organization-b: 2\n", annToBen + addedFields},
		{"unparsable Bcc", annToBen + "BCC\t: <<\n \"\n", annToBen + addedFields},
		{"only Bcc", from + "Bcc: d@b.example\n", from + undisclosed + addedFields},
		{"only Bcc beside empty fields", from + "To: ;\nCc:\nBcc: d@b.example\n", from + "Cc:\n" + undisclosed + addedFields},
		{"only Bcc beside a group", from + "To: Staff:;\nBcc: d@b.example\n", from + "To: Staff:;\n" + addedFields},
		{"only Cc", from + "Cc: c@b.example\n", from + "Cc: c@b.example\n" + addedFields},
		{"From out of Sender", "From:\nSender: ann@a.example\nTo: b@b.example\n", "Sender: ann@a.example\nTo: b@b.example\n" + from + addedFields},
		{"only envelope lines", "X-Sender: ann@a.example\nX-Receiver: d@b.example\n", undisclosed + from + addedFields},
		{"null sender without From", "X-Sender: <>\nTo: b@b.example\n", "To: b@b.example\nFrom: MAILER-DAEMON@gw.example\n" + addedFields},
		{"leading block", "X-AuthLogin: u\nX-Mailer: m\nX-MessageSnapshot-Source: s\nX-HeloDomain: h\n" + annToBen, "X-Mailer: m\n" + annToBen + addedFields},
		{"below the block", annToBen + "X-Sender: s\nX-Source: php\nX-Receiver: r@b.example\nX-AuthPassword: p\nX-Mailroot-Envelope: id=1\n",
			annToBen + "X-Sender: s\nX-Source: php\n" + addedFields},
		{"below the marker", "X-EndOfInjectedXHeaders: 99999\nX-Receiver: r@b.example\n" + annToBen, "X-Receiver: r@b.example\n" + annToBen + addedFields},
	} {
		t.Run(c.name, func(t *testing.T) {
			if got := parseLines(t, &pickup.Parser{}, c.header+"\nHello\n").Accepted(t); got.Header != mailtest.CRLF(pickupStamp+c.want) {
				t.Errorf("got\n%s", got.Header)
			}
		})
	}
}

func TestParseBadmail(t *testing.T) {
	for _, c := range []struct {
		name, file, want string
		cutShort         bool
	}{
		{"no sender", "To: ben@b.example\n\n", "From: 550 5.1.7", false},
		{"two authors", "To: ben@b.example\nFrom: a@a.example, b@a.example\n\n", "line 2: From: 550 5.1.7", false},
		{"two Senders", annToBen + "Sender: a@a.example\nSender: b@a.example\n\n", "line 3: Sender: 550 5.1.7", false},
		{"two Senders with no comma", annToBen + "Sender: a@a.example <b@a.example> c@a.example\n\n", "line 3: Sender: 550 5.1.7", false},
		{"two X-Senders", "X-Sender: a@a.example\nX-Sender: b@a.example\n" + annToBen + "\n", "line 2: X-Sender", false},
		{"no recipient", "From: ann@a.example\nTo: Staff:;\nCc:\n\n", "no recipient", false},
		{"null sender, invalid recipient", "X-Sender: <>\nTo: nobody\n\n", "5.1.3", false},
		{"broken fold", "\n\n" + annToBen + "Subject: a\nb\nBcc: d@b.example\n\n", "line 6: 554 5.6.0", false},
		{"indented start", " " + annToBen + "\n", "line 1: 554 5.6.0", false},
		{"Bcc between doubtful separators", annToBen + " \nBcc: d@b.example\n \nHello there\n", "line 6: 554 5.6.0", false},
		{"prose", "not a message", "line 1: 554 5.6.0", false},
		{"Outlook", "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\x00\x00", "Outlook .msg", false},
		{"later format", "X-Mailroot-Format: 2\n" + annToBen + "\n", "newer release", false},
		{"endless header", annToBen + "X-Long: " + strings.Repeat("x", 7<<20), "552 5.3.4 The header", false},
		{"header past the hard limit", annToBen + "X-Long: " + strings.Repeat("x", 4<<20) + "\n\n", "552 5.3.4 The header", false},
		{"empty", "", "empty", true},
		{"blank", "\ufeff\n \n", "empty", true},
		{"Bcc folded over a line of spaces", annToBen + "Bcc: c@b.example,\n \n d@b.example\nHello there\n", "line 6: 554 5.6.0", false},
		{"Bcc cut short below a line of spaces", annToBen + "Bcc: c@b.example,\n \n d@b.exam", "ends inside its header", true},
		{"Bcc below spaces and a broken fold", annToBen + " \nNote: a\nb c\nBcc: d@b.example\n\nHello\n", "line 5: 554 5.6.0", false},
		{"no separator", annToBen, "ends inside its header", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := parseLines(t, &pickup.Parser{}, c.file)
			if got.Refusal == nil || got.Envelope != nil || got.Message != nil {
				t.Fatalf("not badmail: %v", got.Refusal)
			}
			if text := got.Refusal.Error(); !strings.HasPrefix(text, "test.eml: ") || !strings.Contains(text, c.want) ||
				errors.Is(got.Refusal, io.ErrUnexpectedEOF) != c.cutShort || !got.Refusal.Status.Permanent() {
				t.Errorf("got %v", got.Refusal)
			}
		})
	}
}

// The watcher gives such a file's writer time to finish.
func TestParseEveryCutHeader(t *testing.T) {
	header := mailtest.CRLF("From ann@a.example Mon\nMicrosoft Mail Internet Headers Version 2.0\n" + annToBen + "Subject : a\n b\n")
	for _, file := range []string{"\ufeff" + header, mailtest.UTF16(header)} {
		for end := range len(file) + 1 {
			if _, _, err := pickup.Parse(strings.NewReader(file[:end])); !errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%q: %v", file[:end], err)
			}
		}
	}
}

func TestParseLimits(t *testing.T) {
	const from = "From: ann@a.example\n"
	const private = "X-AuthPassword: secret\nX-Sender: ann@a.example\n" + annToBen + "Bcc: secret@b.example\n"
	headerOf := func(size int) string {
		return private + "X: " + strings.Repeat("x", size-len(mailtest.CRLF(private+"X: \n"))) + "\n"
	}
	for _, c := range []struct {
		name   string
		parser *pickup.Parser
		header string
		status envelope.EnhancedCode
		names  string
	}{
		{"100 recipients", &pickup.Parser{}, from + "To:" + addressList(100) + "Cc:" + addressList(100), "", ""},
		{"101 recipients", &pickup.Parser{}, private + "Cc:" + addressList(99), "5.5.3", "100 recipients"},
		{"invalid ones count", &pickup.Parser{MaxRecipients: 2}, private + "Cc: @\n", "5.5.3", "MaxRecipients"},
		{"no recipient limit", &pickup.Parser{MaxRecipients: -1}, from + "To:" + addressList(101), "", ""},
		{"64 KiB", &pickup.Parser{}, headerOf(64 << 10), "", ""},
		{"over 64 KiB", &pickup.Parser{}, headerOf(64<<10 + 1), "5.3.4", "MaxHeaderSize"},
		{"raised past the hard limit", &pickup.Parser{MaxHeaderSize: 5 << 20}, headerOf(5 << 20), "", ""},
		{"message at its limit", &pickup.Parser{MaxMessageSize: 209}, headerOf(200), "", ""},
		{"message over it", &pickup.Parser{MaxMessageSize: 208}, headerOf(200), "5.3.4", "208 bytes"},
		{"nobody valid", &pickup.Parser{}, from + "To: Ben\nBcc: secret\n", "5.1.3", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := parseLines(t, c.parser, c.header+"\nHello\n")
			if c.status == "" {
				got.Accepted(t)
				return
			}
			if got.Refusal == nil || got.Refusal.Status.Enhanced != c.status || !strings.Contains(got.Refusal.Error(), c.names) {
				t.Fatalf("got %v", got.Refusal)
			}
			if got.Refusal.Sender != "ann@a.example" || got.Body != "Hello\r\n" || strings.Contains(got.Header, "secret") ||
				strings.Contains(got.Header, "X-Sender") || len(got.Envelope.Recipients)+len(got.Envelope.InvalidRecipients) < 2 {
				t.Errorf("for the report: %+v with %.300q and %q", got.Envelope, got.Header, got.Body)
			}
		})
	}
}

func TestParseSettings(t *testing.T) {
	file := annToBen + "\n\xc4\xe0\n"
	got := parseLines(t, &pickup.Parser{Product: "Acme Mail Server", DefaultDomain: "id.example", LegacyCharset: "windows-1251"}, file)
	for _, want := range []string{" with Acme Mail Server id 1.0; ", "<id1@id.example>", "charset=windows-1251"} {
		if !strings.Contains(got.Header, want) {
			t.Errorf("no %q in\n%s", want, got.Header)
		}
	}
	_, msg, err := pickup.Parse(strings.NewReader(file))
	mailtest.Must(t, err)
	if id := msg.Header.Get("Message-Id"); !regexp.MustCompile(`^<[0-9a-f-]{36}@.+>$`).MatchString(id) {
		t.Errorf("the default Message-Id is %s", id)
	}
	for name, p := range map[string]*pickup.Parser{
		"Product": {Product: "a\r\nBcc: b"}, "DefaultDomain": {DefaultDomain: "a>"},
		"LegacyCharset": {LegacyCharset: "utf-16"}, "NewID": {NewID: func() string { return "a@b" }},
	} {
		_, _, err := p.Parse(strings.NewReader(file))
		if _, refused := errors.AsType[*envelope.Status](err); err == nil || refused || !strings.Contains(err.Error(), name) {
			t.Errorf("a bad %s gave %v", name, err)
		}
	}
}

func TestParseReadErrorIsNoRefusal(t *testing.T) {
	broken := errors.New("disk on fire")
	_, _, err := pickup.Parse(io.MultiReader(strings.NewReader(annToBen), iotest.ErrReader(broken)))
	if _, refused := errors.AsType[*envelope.Status](err); refused || !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
	for _, size := range []int{10, 1 << 20} {
		shrunk := strings.NewReader(annToBen + "\n" + strings.Repeat("x", size))
		_, _, err = new(pickup.Parser).ParseAt(shrunk, shrunk.Size()+1)
		if _, refused := errors.AsType[*envelope.Status](err); refused || err == nil {
			t.Errorf("a file that has shrunk gave %v", err)
		}
	}
}

func TestParseWarnsOfDotsOnce(t *testing.T) {
	var log bytes.Buffer
	p := &pickup.Parser{Logger: slog.New(slog.NewTextHandler(&log, nil))}
	for _, c := range []struct {
		body     string
		warnings int
	}{{".a\n..b\n", 0}, {"a\n..b\n", 1}, {"..c\n", 1}} {
		_, _, err := p.Parse(strings.NewReader(annToBen + "\n" + c.body))
		mailtest.Must(t, err)
		if strings.Count(log.String(), "UnstuffDots") != c.warnings {
			t.Errorf("after %q the log has %q", c.body, &log)
		}
	}
}

func TestCredentialsAreRemovedWhereverTheyStand(t *testing.T) {
	const secret, marker = "X-AuthLogin: secret\nx-authpassword: secret\n", "X-EndOfInjectedXHeaders: 1\n"
	for _, header := range []string{secret + annToBen, annToBen + secret, marker + secret + annToBen, "X-Mailroot-Format: 1\n" + marker + annToBen + secret} {
		_, msg, err := pickup.Parse(strings.NewReader(header + "\nHello\n"))
		if err != nil || strings.Contains(msg.Header.String(), "secret") {
			t.Errorf("%q gave %v, %v", header, msg, err)
		}
	}
}
