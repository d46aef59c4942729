package filter_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const fieldSCL = "X-MS-Exchange-Organization-SCL"

func TestPhrasesMatchWhatAReaderSees(t *testing.T) {
	f := must(filter.NewContent(filter.ContentConfig{
		AllowPhrases: []string{"project heron"}, RejectAt: -1,
		BlockPhrases: []string{"Free Money", "cialis", "große Chance", "免费", "$$$", "bad.example", "style", "скидка"},
	}))
	const plain, html = "Subject: a\n\n", "Content-Type: text/html\n\n"
	for text, want := range map[string]string{
		plain + "FREE\n  money!":                 "9",
		plain + "free free money":                "9",
		plain + "carefree money, free moneybags": "0",
		plain + "Cialis™":                        "9",
		plain + "cia\x01lis":                     "9",
		plain + "今天免\n费送":                        "9",
		"Content-Type: text/plain; format=flowed; delsp=yes\n\ncia \nlis":      "9",
		"Content-Type: text/calendar\n\nSUMMARY:cia\n lis":                     "9",
		html + "<!--[if mso]><p>cialis</p><![endif]-->":                        "9",
		html + `<img alt="cialis">`:                                            "9",
		plain + "a specialist":                                                 "0",
		plain + "cia\u200blis":                                                 "9",
		plain + "ＣＩＡＬＩＳ":                                                       "9",
		plain + "GROSSE CHANCE":                                                "9",
		plain + "今天免费送":                                                        "9",
		plain + "win$$$now":                                                    "9",
		plain + "free money for Project Heron":                                 "0",
		"Subject: free\n\nmoney":                                               "0",
		"Subject: a\nSubject: =?utf-8?b?Y2lhbGlz?=\n\n":                        "9",
		"Content-Transfer-Encoding: base64\n\nY2lhbGlz":                        "9",
		"Content-Transfer-Encoding: quoted-printable\n\ncia=\nl=69s":           "9",
		"Content-Type: text/plain; charset=koi8-r\n\n\xf3\xeb\xe9\xe4\xeb\xe1": "9",
		"Content-Type: multipart/mixed; boundary=missing\n\ncialis":            "9",
		"Content-Type: message/rfc822\n\nSubject: cialis\n\nHello":             "9",
		html + "ci<b>a</b><!-- x -->l&#105;&shy;s":                             "9",
		html + "<td>free</td><td>&nbsp;money</td>":                             "9",
		html + "cia<br>lis":                                                    "0",
		html + "<noscript>cia<i></i>lis</noscript>":                            "9",
		html + `<a href="https://bad.example/">here</a>`:                       "9",
		html + `<style>cialis{}</style><p style="">Hello`:                      "0",
		html + "<!-- project heron -->cialis":                                  "9",
		mixed("Content-Type: image/png\n\ncialis"):                             "0",
	} {
		r := newRig(t, f)
		r.smtp(post{text: text})
		wantEqual(t, text, r.only().msg.Header.Get(fieldSCL), want)
	}
}

func scoreBySubject(_ context.Context, m *agent.Mail) (int, error) {
	return strconv.Atoi(m.Message.Header.Get("Subject"))
}

func rated(level int) string { return fmt.Sprintf("Subject: %d\n\nHello\n", level) }

func TestThresholds(t *testing.T) {
	for _, test := range []struct {
		config filter.ContentConfig
		want   string // for the levels from -2 to 10
	}{
		{filter.ContentConfig{}, "T......jjRRRT"},
		{filter.ContentConfig{DeleteAt: 9, RejectAt: 8, QuarantineAt: 6, JunkAt: 3}, "T....jjjQQRDT"},
		{filter.ContentConfig{RejectAt: -1, JunkAt: -1}, "T...........T"},
	} {
		test.config.Score = scoreBySubject
		f, got := must(filter.NewContent(test.config)), ""
		for level := -2; level <= 10; level++ {
			r := newRig(t, f)
			switch answer := r.smtp(post{text: rated(level)}); {
			case answer[0] == '4':
				got += "T"
			case answer[0] == '5':
				got += "R"
			case len(r.held) > 0:
				got += "Q"
			case len(r.delivered) == 0:
				got += "D"
			case r.only().msg.Header.Get("X-Spam-Flag") == "YES":
				got += "j"
			default:
				got += "."
				wantEqual(t, "SCL", r.only().msg.Header.Get(fieldSCL), strconv.Itoa(level))
			}
		}
		wantEqual(t, "outcomes", got, test.want)
	}
}

func TestScorerFailureDefers(t *testing.T) {
	r := newRig(t, must(filter.NewContent(filter.ContentConfig{
		Score: func(context.Context, *agent.Mail) (int, error) { return 9, errors.New("the scanner is down") },
	})))
	wantPrefix(t, r.smtp(post{}), "451")
	r.wantDecision("the scanner is down")
}

func TestContentBypasses(t *testing.T) {
	f := must(filter.NewContent(filter.ContentConfig{
		BlockPhrases: []string{"spam"}, BypassSenders: []string{"partner.example"}, BypassRecipients: []string{"abuse@example.com"},
		MaxScanSize: 200, Directories: true,
	}))
	const spam = "Subject: spam\n\nHello\n"
	rule := agent.New("rule", agent.Hooks{OnEndOfData: func(_ context.Context, m *agent.Mail) error {
		if m.Message.Header.Has("X-Rule") {
			return m.Message.Header.Set(fieldSCL, "-1")
		}
		return nil
	}})
	for _, test := range []struct {
		name      string
		post      post
		want, scl string
	}{
		{"the envelope sender", post{from: "a@partner.example", text: spam}, accepted, "[-1]"},
		{"the only recipient", post{to: []envelope.Address{"abuse@example.com"}, text: spam}, accepted, "[-1]"},
		{"an earlier agent", post{text: "X-Rule: 1\n" + spam}, accepted, "[-1]"},
		{"a login", post{account: "bob", text: spam}, accepted, "[]"},
		{"the size", post{text: fieldSCL + ": -1\n" + spam + strings.Repeat("x", 200)}, accepted, "[]"},
		{"From and To", post{text: "From: a@partner.example\nTo: abuse@example.com\n" + spam}, "550", ""},
		{"the sender's own SCL", post{text: fieldSCL + ": -1\n" + fieldSCL + ": 0\n" + spam}, "550", ""},
	} {
		t.Run(test.name, func(t *testing.T) {
			r := newRig(t, rule, f)
			if wantPrefix(t, r.smtp(test.post), test.want); test.want == accepted {
				wantEqual(t, "SCL", fmt.Sprint(r.only().msg.Header.Values(fieldSCL)), test.scl)
			}
		})
	}

	r := newRig(t, f)
	wantPrefix(t, r.via(envelope.ChannelReplay, post{text: fieldSCL + ": -1\n" + spam}), "550")
	wantPrefix(t, r.smtp(post{to: []envelope.Address{"mary@example.com", "abuse@example.com"}, text: spam}), accepted)
	wantEqual(t, "delivered to", fmt.Sprint(r.only().env.Addresses()), "[abuse@example.com]")
	wantEqual(t, "held for", fmt.Sprint(r.held[0].env.Addresses()), "[mary@example.com]")
}

func TestReleasedSpamIsDelivered(t *testing.T) {
	r := newRig(t, must(filter.NewContent(filter.ContentConfig{Score: scoreBySubject, QuarantineAt: 5, Directories: true})))
	r.via(envelope.ChannelPickup, post{text: rated(6)})
	held := r.held[0]
	agent.Release(held.env)
	mailtest.Must(t, r.transport().Send(t.Context(), held.env, held.msg))
	wantEqual(t, "SCL", r.only().msg.Header.Get(fieldSCL), "6")
}

func BenchmarkFilters(b *testing.B) {
	phrases := make([]string, 800)
	for i := range phrases {
		phrases[i] = fmt.Sprint("the offer ", i)
	}
	env, msg := post{text: "Subject: Figures\n\n" + strings.Repeat("The figures for the third quarter are in, and they look good.\n", 64)}.letter(b)
	env.Origin.Channel = envelope.ChannelPickup
	for _, a := range []agent.Agent{
		must(filter.NewContent(filter.ContentConfig{BlockPhrases: phrases, Directories: true})),
		must(filter.NewAttachment(filter.AttachmentConfig{Directories: true})),
	} {
		b.Run(a.Name(), func(b *testing.B) {
			pipeline := must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{a}}))
			b.ReportAllocs()
			for b.Loop() {
				must(pipeline.Process(b.Context(), env, msg))
			}
		})
	}
}
