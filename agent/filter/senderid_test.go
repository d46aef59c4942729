package filter_test

import (
	"testing"
	"testing/synctest"

	"github.com/mailroot/mailroot/agent/filter"
)

const fieldResult = "X-MS-Exchange-Organization-SenderIdResult"

func spfZone() zone {
	return zone{
		"TXT pass.example.":          {"unrelated", "v=spf1 include:inner.example -all"},
		"TXT inner.example.":         {"v=spf1 mx -all"},
		"MX inner.example.":          {"mx.inner.example."},
		"A mx.inner.example.":        {"192.0.2.7", "2001:db8::7"},
		"TXT fail.example.":          {"v=spf1 -all"},
		"TXT soft.example.":          {"v=spf1 ~all"},
		"TXT optout.example.":        {"v=spf1 -all", "spf2.0/mfrom,pra ?all"},
		"TXT broken.example.":        {"v=spf1 nonsense"},
		"TXT loop.example.":          {"v=spf1 include:loop.example"},
		"TXT down.example.":          {"fail"},
		"TXT slow.example.":          {"hang"},
		"TXT crash.example.":         {"panic"},
		"TXT ptr.example.":           {"v=spf1 ptr -all"},
		"PTR 192.0.2.7":              {"host.ptr.example."},
		"A host.ptr.example.":        {"fail"},
		"MX none.example.":           {"mx.none.example."},
		"TXT xn--bcher-kva.example.": {"v=spf1 +all"},
	}
}

func TestSenderIDResults(t *testing.T) {
	for header, want := range map[string]string{
		"From: a@pass.example":                         "Pass",
		"From: a@Bücher.example":                       "Pass",
		"From: a@fail.example":                         "Fail",
		`From: "a@pass.example"@fail.example`:          "Fail",
		"From: a@soft.example":                         "SoftFail",
		"From: a@optout.example":                       "Neutral",
		"From: a@none.example":                         "None",
		"From: a@missing.example":                      "Fail",
		"From: a@broken.example":                       "PermError",
		"From: a@loop.example":                         "PermError",
		"From: a@down.example":                         "TempError",
		"From: a@slow.example":                         "TempError",
		"From: a@crash.example":                        "TempError",
		"From: a@ptr.example":                          "TempError",
		"Subject: no author":                           "Fail",
		"From: a@[192.0.2.7]":                          "Fail",
		"From: a@pass.example, b@pass.example":         "Fail",
		"From: a@pass.example\nFrom: a@pass.example":   "Fail",
		"From: a@fail.example\nSender: a@pass.example": "Pass",
		"From: a@pass.example\nSender: ":               "Pass",
		"From: a@pass.example\nSender: a@pass.example\nSender: b@pass.example":             "Fail",
		"Resent-From: a@pass.example\nResent-From: a@fail.example\nSender: a@fail.example": "Pass",
		"Resent-From: a@fail.example\nResent-Sender: a@pass.example":                       "Pass",
		"Resent-From: a@pass.example\nReceived: by x\nResent-Sender: a@fail.example":       "Pass",
		"Received: by x\nResent-Sender: a@pass.example\nResent-From: a@fail.example":       "Pass",
		fieldResult + ": Pass\nFrom: a@fail.example\n" + fieldResult + ": Pass":            "Fail",
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, must(filter.NewSenderID(filter.SenderIDConfig{Resolver: spfZone()})))
			wantEqual(t, header, r.smtp(post{text: header + "\n\nHello\n"}), accepted)
			got := r.only().msg.Header.Values(fieldResult)
			if len(got) != 1 || got[0] != want {
				t.Errorf("%q: got %q, want %s: %q", header, got, want, r.decisions)
			}
		})
	}
}

func TestSenderIDOnMailFrom(t *testing.T) {
	f := must(filter.NewSenderID(filter.SenderIDConfig{MailFrom: true, Resolver: spfZone(), InternalServers: []string{"10.0.0.1"}}))
	for _, test := range []struct {
		post post
		want string
	}{
		{post{from: "a@pass.example", ip: "2001:db8::7"}, `pass identity=mailfrom; client-ip="2001:db8::7"; helo="mail.example.org"; envelope-from="a@pass.example"`},
		{post{from: "a@optout.example"}, "fail identity=mailfrom"},
		{post{from: "a@missing.example"}, "none identity=mailfrom"},
		{post{from: "<>", helo: "pass.example"}, "pass identity=helo"},
		{post{from: "<>", helo: "x\"; a=\r\nb"}, `none identity=helo; client-ip="192.0.2.7"; helo="x???a=??b"`},
		{post{from: "<>", ip: "10.0.0.1", text: "Received: from pass.example (x [192.0.2.7]) by mx\n\nHello\n"}, `pass identity=helo; client-ip="192.0.2.7"`},
	} {
		r := newRig(t, f)
		r.smtp(test.post)
		wantPrefix(t, r.only().msg.Header.Get("Received-SPF"), test.want)
	}
}

func TestSenderIDActions(t *testing.T) {
	const fail, down = "From: a@fail.example\n\nHello\n", "From: a@down.example\n\nHello\n"
	for _, test := range []struct {
		config    filter.SenderIDConfig
		post      post
		want      string
		delivered int
	}{
		{filter.SenderIDConfig{OnFail: filter.ActionReject}, post{text: fail}, "550 5.7.23", 0},
		{filter.SenderIDConfig{OnFail: filter.ActionReject}, post{text: fail, account: "bob"}, accepted, 1},
		{filter.SenderIDConfig{OnFail: filter.ActionDelete}, post{text: fail}, accepted, 0},
		{filter.SenderIDConfig{OnFail: filter.ActionDelete}, post{text: down}, accepted, 1},
		{filter.SenderIDConfig{OnTempError: filter.ActionReject}, post{text: down}, "451 4.7.24", 0},
	} {
		test.config.Resolver = spfZone()
		r := newRig(t, must(filter.NewSenderID(test.config)))
		wantPrefix(t, r.smtp(test.post), test.want)
		wantEqual(t, "delivered", len(r.delivered), test.delivered)
	}
}
