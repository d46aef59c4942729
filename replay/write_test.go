package replay_test

import (
	"bytes"
	"cmp"
	"errors"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/replay"
)

func export(t *testing.T, env *envelope.Envelope, msg *envelope.Message) string {
	t.Helper()
	var file strings.Builder
	mailtest.Must(t, replay.Write(&file, env, msg))
	return file.String()
}

// Users keep exports, so the stored file must be readable for ever.
func TestFormatVersion1(t *testing.T) {
	stored, err := os.ReadFile("testdata/format1.eml")
	mailtest.Must(t, err)
	env := &envelope.Envelope{ID: "7f3a", Sender: "ann@a.example", Body: envelope.Body8BitMIME, Return: envelope.ReturnHeaders,
		EnvID: "order 7", Auth: "ann@a.example", SMTPUTF8: true, Params: []envelope.Param{{Name: "MT-PRIORITY", Value: "3"}},
		Recipients: []envelope.Recipient{
			{Address: "ben@b.example", Notify: envelope.NotifySuccess | envelope.NotifyFailure, Hop: "partner east",
				Original: envelope.OriginalRecipient{Type: "rfc822", Address: "b+1@b.example"}},
			{Address: "zoë@b.example", Original: envelope.OriginalRecipient{Type: "utf-8", Address: "zoë@c.example"},
				Params: []envelope.Param{{Name: "X-ExtendedProps", Value: "AA+/=="}}}},
		Origin: envelope.Origin{Channel: envelope.ChannelSMTP, Source: "Port 587", CreatedBy: "Notes", Helo: "pc\x01", Account: "ann",
			IP: netip.MustParseAddr("192.0.2.9"), RelayRule: "192.0.2.0/24", ExtendedProps: "BQYH", LegacyExch50: "CgsM"},
		NeverExpire: true, Properties: map[string]string{"rules.seen": "a=1\r\n\xff", "empty": ""}}
	text := "X-Receiver: <content@c.example>\n" + complete + "\n..caf\xe9\n"

	got := mailtest.ParseFile(t, fixed(&replay.Parser{UnstuffDots: true}), string(stored)).Accepted(t)
	if !reflect.DeepEqual(got.Envelope, env) || mailtest.Text(t, got.Message) != mailtest.CRLF(stamp+text) {
		t.Errorf("read %+v with %q", got.Envelope, mailtest.Text(t, got.Message))
	}
	if written := export(t, env, mailtest.Message(t, text)); written != string(stored) {
		t.Errorf("wrote\n%s", written)
	}
	for name, saved := range map[string]string{
		"with LF":   strings.ReplaceAll(string(stored), "\r\n", "\n"),
		"untrusted": strings.Replace(string(stored), "X-CreatedBy: mailroot", "X-CreatedBy: other", 1),
	} {
		again := mailtest.ParseFile(t, fixed(&replay.Parser{UnstuffDots: true}), saved).Accepted(t)
		if again.Header != got.Header || again.Body != got.Body {
			t.Errorf("%s: got %q and %q", name, again.Header, again.Body)
		}
	}
}

var anyBytes = rapid.OneOf(
	rapid.SampledFrom([]string{"", "plain", " a b ", "+41;", "\r\nBcc: x", strings.Repeat("long", 600)}),
	rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }),
)

func drawParams(t *rapid.T) (params []envelope.Param) {
	for range rapid.IntRange(0, 2).Draw(t, "params") {
		params = append(params, envelope.Param{
			Name:  rapid.SampledFrom([]string{"X-ExtendedProps", "size", "QUJD"}).Draw(t, "name"),
			Value: rapid.StringMatching(`[!-~é]{0,8}`).Draw(t, "value")})
	}
	return params
}

func drawEnvelope(t *rapid.T) *envelope.Envelope {
	addresses := []envelope.Address{"a@a.example", "A+b=c@A.example", `"a> b=\" <c"@a.example`, "ü@é.example", "a@[IPv6:::1]", "=?a?q?b?=@a"}
	text := func(label string) string { return anyBytes.Draw(t, label) }
	env := &envelope.Envelope{ID: text("id"), Sender: rapid.SampledFrom(append(addresses, "")).Draw(t, "sender"),
		Body:   rapid.SampledFrom([]envelope.BodyType{"", envelope.Body7Bit, envelope.BodyBinaryMIME}).Draw(t, "body type"),
		Return: rapid.SampledFrom([]envelope.Return{"", envelope.ReturnFull}).Draw(t, "return"),
		EnvID:  text("envid"), Auth: text("auth"), SMTPUTF8: rapid.Bool().Draw(t, "utf8"), Params: drawParams(t),
		NeverExpire: rapid.Bool().Draw(t, "never expire"),
		Origin: envelope.Origin{Channel: envelope.Channel(text("channel")), Source: text("source"), CreatedBy: text("creator"),
			Helo: text("helo"), Account: text("account"), RelayRule: text("rule"), ExtendedProps: text("props"), LegacyExch50: text("exch50"),
			IP: rapid.SampledFrom([]netip.Addr{{}, netip.MustParseAddr("::ffff:192.0.2.1"), netip.IPv6Loopback().WithZone(text("zone"))}).Draw(t, "ip")}}
	for range rapid.IntRange(0, 3).Draw(t, "properties") {
		env.SetProperty(text("key"), text("value"))
	}
	for range rapid.IntRange(1, 4).Draw(t, "recipients") {
		r := envelope.Recipient{Address: rapid.SampledFrom(addresses).Draw(t, "address"), Hop: text("hop"), Params: drawParams(t),
			Notify: rapid.SampledFrom([]envelope.Notify{0, envelope.NotifyNever, envelope.NotifySuccess | envelope.NotifyDelay}).Draw(t, "notify")}
		r.Original = rapid.SampledFrom([]envelope.OriginalRecipient{{}, {Type: "x400", Address: "a" + text("original")},
			{Type: "utf-8", Address: "ü" + strings.ToValidUTF8(text("original"), `\x{`)}}).Draw(t, "orcpt")
		env.Recipients = append(env.Recipients, r)
	}
	return env
}

func withDefaults(env *envelope.Envelope) *envelope.Envelope {
	env = env.Clone()
	o := &env.Origin
	env.ID, env.InvalidRecipients, o.IP = cmp.Or(env.ID, "id1"), nil, cmp.Or(o.IP, netip.IPv4Unspecified())
	o.Channel, o.Source, o.CreatedBy = cmp.Or(o.Channel, envelope.ChannelReplay), cmp.Or(o.Source, "Replay"), cmp.Or(o.CreatedBy, "mailroot")
	return env
}

func TestRoundTrip(t *testing.T) {
	fields := rapid.SliceOf(rapid.SampledFrom([]string{sender, receiver, "X-Mailroot-Envelope: account=boss\n", "X-Mailroot-Format: 9\n",
		"X-CreatedBy:\n", "X-MS-Exchange-Organization-SCL: 5\n", "Subject : \xe9\n \n\tb\n", "Received: by a\n"}))
	mailtest.Property(t, func(rt *rapid.T) {
		env := drawEnvelope(rt)
		head := mailtest.CRLF(strings.Join(fields.Draw(rt, "fields"), "") + complete)
		header, err := envelope.ParseHeader(head)
		body := strings.Repeat(".."+anyBytes.Draw(rt, "body")+"\r\n", rapid.SampledFrom([]int{0, 1, 30}).Draw(rt, "lines")) + anyBytes.Draw(rt, "tail")
		var file bytes.Buffer
		if err = errors.Join(err, replay.Write(&file, env, &envelope.Message{Header: header, Body: envelope.NewBody([]byte(body))})); err != nil {
			rt.Fatal(err)
		}
		got, msg, err := fixed(&replay.Parser{UnstuffDots: true}).ParseAt(bytes.NewReader(file.Bytes()), int64(file.Len()))
		if err != nil || !reflect.DeepEqual(got, withDefaults(env)) {
			rt.Fatalf("got %+v, %v from\n%s", got, err, &file)
		}
		if text := mailtest.Text(t, msg); text != mailtest.CRLF(stamp)+head+"\r\n"+body {
			rt.Fatalf("got %q", text)
		}
	})
}

func TestWriteRefuses(t *testing.T) {
	for name, spoil := range map[string]func(*envelope.Envelope){
		"no recipient":   func(e *envelope.Envelope) { e.Recipients = nil },
		"sender":         func(e *envelope.Envelope) { e.Sender = "a@a.example>\r\nX-Receiver: <x@c.example" },
		"null recipient": func(e *envelope.Envelope) { e.Recipients[0].Address = "" },
		"BODY":           func(e *envelope.Envelope) { e.Body = "7BIT RET=FULL" },
		"RET":            func(e *envelope.Envelope) { e.Return = "all" },
		"ORCPT type": func(e *envelope.Envelope) {
			e.Recipients[0].Original = envelope.OriginalRecipient{Type: "a b", Address: "c"}
		},
		"parameter value": func(e *envelope.Envelope) { e.Params = []envelope.Param{{Name: "A", Value: "\n"}} },
		"known parameter": func(e *envelope.Envelope) {
			e.Recipients[0].Params = []envelope.Param{{Name: "notify", Value: "NEVER"}}
		},
		"our parameter": func(e *envelope.Envelope) { e.Recipients[0].Params = []envelope.Param{{Name: "x-mailroot-hop"}} },
	} {
		env := mailtest.Envelope("ann@a.example", "ben@b.example")
		spoil(env)
		var file bytes.Buffer
		err := replay.Write(&file, env, &envelope.Message{})
		if status, ok := errors.AsType[*envelope.Status](err); !ok || !status.Permanent() || file.Len() > 0 {
			t.Errorf("%s: wrote %q: %v", name, &file, err)
		}
	}
}

// Whatever is accepted can be exported, and comes back the same.
func FuzzParser(f *testing.F) {
	stored, err := os.ReadFile("testdata/format1.eml")
	mailtest.Must(f, err)
	f.Add(string(stored))
	f.Add("X-Receiver: \"B\" <b@b> NOTIFY=NEVER; ORcpt=b@b X-ExtendedProps=QQ\n QQ==\nX-Sender: a@a auth=<a>\nX-Source: s\n\né")
	f.Fuzz(func(t *testing.T, file string) {
		first := mailtest.ParseFile(t, fixed(&replay.Parser{}), file)
		if first.Refusal != nil {
			return
		}
		second := mailtest.ParseFile(t, fixed(&replay.Parser{}), export(t, first.Envelope, first.Message)).Accepted(t)
		if !reflect.DeepEqual(second.Envelope, withDefaults(first.Envelope)) ||
			second.Header != mailtest.CRLF(stamp)+first.Header || second.Body != first.Body {
			t.Errorf("first %+v %q\nthen %+v %q", first.Envelope, first.Header, second.Envelope, second.Header)
		}
	})
}
