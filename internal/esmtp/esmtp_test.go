package esmtp

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

var everything = Extensions{EightBitMIME: true, BinaryMIME: true, DSN: true, SMTPUTF8: true, Auth: true}

func orcpt(kind, address string) envelope.Recipient {
	return envelope.Recipient{Original: envelope.OriginalRecipient{Type: kind, Address: address}}
}

func checkRefusal(t *testing.T, params string, err error, want bool) {
	t.Helper()
	if status, ok := errors.AsType[*envelope.Status](err); ok != want || ok && status.Code != 501 {
		t.Errorf("%q: error %v, want a 501: %v", params, err, want)
	}
}

func TestReadMail(t *testing.T) {
	long := strings.Repeat("x", 101)
	for _, c := range []struct {
		dialect Dialect
		params  string
		want    envelope.Envelope
		refused bool
	}{
		{Wire, " body=8bitmime Ret=hdrs ENVID=a+2Bb+20c AUTH=<> smtputf8 SIZE=12", envelope.Envelope{
			Body: envelope.Body8BitMIME, Return: envelope.ReturnHeaders, EnvID: "a+b c", Auth: "<>", SMTPUTF8: true,
			Params: []envelope.Param{{Name: "SIZE", Value: "12"}}}, false},
		{Wire, "BODY=9BIT RET=FULL", envelope.Envelope{Return: envelope.ReturnFull}, true},
		{Wire, "RET=FULL RET=HDRS", envelope.Envelope{Return: envelope.ReturnFull}, true},
		{Wire, "ENVID=a+0D+0Ab", envelope.Envelope{}, true},
		{Wire, "ENVID=a+b", envelope.Envelope{}, true},
		{Wire, "ENVID=a+4", envelope.Envelope{}, true},
		{Wire, "ENVID", envelope.Envelope{}, true},
		{Wire, "ENVID=" + long, envelope.Envelope{}, true},
		{Wire, "SMTPUTF8=yes", envelope.Envelope{}, true},
		{Wire, "SIZE=", envelope.Envelope{}, true},
		{Wire, "=1", envelope.Envelope{}, true},
		{Lenient, "BODY=7bit; ENVID=" + long + " auth=<someone>", envelope.Envelope{Body: envelope.Body7Bit, EnvID: long, Auth: "<someone>"}, false},
		{Lenient, "ENVID=order+12", envelope.Envelope{EnvID: "order+12"}, false},
		{Stored, "ENVID=order+12;", envelope.Envelope{EnvID: "order\x12;"}, false},
	} {
		var got envelope.Envelope
		checkRefusal(t, c.params, c.dialect.ReadMail(&got, c.params), c.refused)
		if !reflect.DeepEqual(got, c.want) {
			t.Errorf("%q gave %+v", c.params, got)
		}
	}
}

func TestReadRcpt(t *testing.T) {
	for _, c := range []struct {
		dialect Dialect
		params  string
		want    envelope.Recipient
		refused bool
	}{
		{Wire, "NOTIFY=success,Delay", envelope.Recipient{Notify: envelope.NotifySuccess | envelope.NotifyDelay}, false},
		{Wire, "NOTIFY=NEVER,DELAY", envelope.Recipient{}, true},
		{Wire, "NOTIFY=NEVER;", envelope.Recipient{}, true},
		{Wire, "ORCPT=RFC822;a+2Bb@x.example", orcpt("rfc822", "a+b@x.example"), false},
		{Wire, `ORCPT=utf-8;j\x{F6}rg\x{2B}é@x.example`, orcpt("utf-8", "jörg+é@x.example"), false},
		{Wire, `ORCPT=utf-8;a\x{0A}@x.example`, envelope.Recipient{}, true},
		{Wire, `ORCPT=utf-8;a\x{D800}@x.example`, envelope.Recipient{}, true},
		{Wire, "ORCPT=a@x.example", envelope.Recipient{}, true},
		{Wire, "ORCPT=rfc822;" + strings.Repeat("a", 494), envelope.Recipient{}, true},
		{Lenient, "ORcpt=a+tag@x.example", orcpt("rfc822", "a+tag@x.example"), false},
		{Lenient, "notify=never,delay;", envelope.Recipient{Notify: envelope.NotifyNever}, false},
		{Lenient, "X-ExtendedProps=QU+D\tQUJ/ QQ== NOTIFY=DELAY", envelope.Recipient{
			Notify: envelope.NotifyDelay, Params: []envelope.Param{{Name: "X-ExtendedProps", Value: "QU+DQUJ/QQ=="}}}, false},
	} {
		var got envelope.Recipient
		checkRefusal(t, c.params, c.dialect.ReadRcpt(&got, c.params), c.refused)
		if !reflect.DeepEqual(got, c.want) {
			t.Errorf("%q gave %+v", c.params, got)
		}
	}
}

func TestAppendMail(t *testing.T) {
	full := envelope.Envelope{Body: envelope.Body8BitMIME, Return: envelope.ReturnFull, EnvID: "a=b", Auth: "<a+b@x.example>",
		SMTPUTF8: true, Params: []envelope.Param{{Name: "X-Private"}}}
	for _, c := range []struct {
		env  envelope.Envelope
		peer Extensions
		want string
	}{
		{full, everything, " BODY=8BITMIME RET=FULL ENVID=a+3Db AUTH=a+2Bb@x.example SMTPUTF8"},
		{full, Extensions{DSN: true}, " RET=FULL ENVID=a+3Db"},
		{full, Extensions{}, ""},
		{envelope.Envelope{Body: envelope.BodyBinaryMIME}, Extensions{EightBitMIME: true}, ""},
		{envelope.Envelope{Body: "7BIT\r\nRSET", Return: "ALL", EnvID: "é"}, everything, ""},
		{envelope.Envelope{EnvID: strings.Repeat("=", 34)}, everything, ""},
		{envelope.Envelope{Auth: "<someone>"}, everything, " AUTH=<>"},
		{envelope.Envelope{Auth: "a@x.example", Origin: envelope.Origin{Channel: envelope.ChannelSMTP}}, everything, " AUTH=<>"},
	} {
		if got := string(AppendMail(nil, &c.env, c.peer)); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestAppendRcpt(t *testing.T) {
	for _, c := range []struct {
		r    envelope.Recipient
		want string
	}{
		{envelope.Recipient{Notify: envelope.NotifyFailure | envelope.NotifyDelay}, " NOTIFY=FAILURE,DELAY"},
		{orcpt("", "a+b@x.example"), " ORCPT=rfc822;a+2Bb@x.example"},
		{orcpt("rfc822", "jörg+@x.example"), ` ORCPT=utf-8;j\x{F6}rg\x{2B}@x.example`},
		{orcpt("x400", "é"), ""},
		{orcpt("a b", "a@x.example"), ""},
		{orcpt("rfc822", "a\r\n@x.example"), ""},
		{orcpt("rfc822", strings.Repeat("+", 165)), ""},
	} {
		if got := string(AppendRcpt(nil, &c.r, everything)); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
		if got := AppendRcpt(nil, &c.r, Extensions{}); got != nil {
			t.Errorf("a peer without DSN got %q", got)
		}
	}
}

// Whatever is read can be stored exactly, and gives a valid command.
func FuzzRead(f *testing.F) {
	f.Add("BODY=7bit ENVID=a+2B auth=<x> SMTPUTF8 X=1=;")
	f.Add(`NOTIFY=NEVER; ORCPT=utf-8;\x{E9}@x X-ExtendedProps=QQ QQ==`)
	f.Fuzz(func(t *testing.T, params string) {
		for _, dialect := range []Dialect{Wire, Lenient, Stored} {
			var env, envBack envelope.Envelope
			var r, rBack envelope.Recipient
			_, _ = dialect.ReadMail(&env, params), dialect.ReadRcpt(&r, params)
			mail, mailErr := StoreMail(nil, &env)
			rcpt, rcptErr := StoreRcpt(nil, &r)
			err := errors.Join(mailErr, rcptErr, Stored.ReadMail(&envBack, string(mail)), Stored.ReadRcpt(&rBack, string(rcpt)))
			if err != nil || !reflect.DeepEqual(env, envBack) || !reflect.DeepEqual(r, rBack) {
				t.Fatalf("stored as %q and %q: %v", mail, rcpt, err)
			}
			mail, rcpt = AppendMail(nil, &env, everything), AppendRcpt(nil, &r, everything)
			err = errors.Join(Wire.ReadMail(&envBack, string(mail)), Wire.ReadRcpt(&rBack, string(rcpt)))
			if err != nil || !isPrintableASCII(string(mail)+string(rcpt)) {
				t.Fatalf("sent as %q and %q: %v", mail, rcpt, err)
			}
		}
	})
}
