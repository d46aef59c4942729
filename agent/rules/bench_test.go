package rules_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const letter = `Thank you for the call on 14 March. As agreed, the invoice for order 20931 is now
in your account, and the payment of $1,240.50 is due within 30 days. Our project
team has read the report and suggests that we transfer the remaining work to the
second quarter, since the contract allows for it. Please confirm the delivery
address, or write to support@example.com if the price list (version 2.4) is out of
date. The meeting about the new warehouse starts at 10:30 in room 4B; the agenda is
at https://example.com/meetings/2026/agenda. Kind regards from all of us in sales.

`

// hundredRules has 60 rules of words and 30 of patterns, many of which share words with
// the letter, and 10 on addresses and size. Only the last one matches.
func hundredRules() []rules.Rule {
	topics := strings.Fields("merger payroll lawsuit layoff patent audit bonus tender recall breach embargo dividend severance roadmap prototype")
	patterns := words{
		`\b\d{3}-\d{2}-\d{4}\b`, `\b(?:\d[ -]?){13,16}\b`, `\b[A-Z]{2}\d{2}[A-Z0-9]{11,30}\b`, `\(\d{3}\) ?\d{3}-\d{4}`,
		`\b\d{1,3}(\.\d{1,3}){3}\b`, `\b[0-9a-f]{32,}\b`, `\b[A-Z]{2}\d{6}[A-D]\b`, `AKIA[0-9A-Z]{16}`, `pass(word|code)\s*[:=]\s*\S+`,
		`-----BEGIN [A-Z ]*PRIVATE KEY`, `(wire|bank)\s+transfer`, `https?://(bit\.ly|tinyurl\.com)/\w+`, `[\w.]+@(gmail|yahoo)\.com`,
		`invoice\s+#\d{6,}`, `\$\d+(\.\d+)? ?(million|billion)`, `gift ?cards?`, `verify your (account|identity)`, `project\s+(falcon|osprey)`,
		`order \d{8}`, `urgent.{0,40}payment`,
	}
	var list []when
	for i, topic := range topics {
		list = append(list,
			when{SubjectOrBodyContainsWords: words{topic, topic + "s", "project " + topic, "the " + topic + " report", "draft " + topic}},
			when{SubjectOrBodyContainsWords: words{topic + " contract", "payment of " + topic, topic + " meeting"}, SentToScope: rules.External},
			when{SubjectContainsWords: words{topic, "re " + topic, topic + " update"}},
			when{HeaderContainsWords: map[string][]string{words{"X-Mailer", "Received", "Keywords"}[i%3]: {topic + "bot"}}})
	}
	for _, pattern := range patterns {
		list = append(list, when{SubjectOrBodyMatchesPatterns: words{pattern}})
	}
	for i, topic := range topics[:5] {
		list = append(list,
			when{SubjectMatchesPatterns: words{`^\[` + topic + `-\d+\]`}},
			when{HeaderMatchesPatterns: map[string][]string{"Message-Id": {`@.*\.` + topic + `\.example>$`}}},
			[]when{
				{From: addresses{"ceo@example.com"}}, {RecipientDomainIs: words{"*.rival.example"}}, {AttachmentNameMatchesPatterns: words{`\.(exe|js)$`}},
				{MessageSizeOver: 10 << 20}, {SCLOver: new(5)},
			}[i],
			[]when{
				{SenderDomainIs: words{"spam.example"}}, {AnyOfToCcHeader: addresses{"all@example.com"}}, {AttachmentContainsWords: words{"salary"}},
				{RecipientAddressMatchesPatterns: words{`^press@`}}, {SubjectOrBodyContainsWords: words{"warehouse"}},
			}[i])
	}
	all := make([]rules.Rule, len(list))
	for i, conditions := range list {
		all[i] = rules.Rule{Name: fmt.Sprint("rule ", i), When: conditions, Then: then{Reject: &rules.Rejection{}}}
	}
	all[len(all)-1].Then = stamp
	return all
}

// BenchmarkHundredRules times the whole of Pipeline.Process, of which the rules are a part.
func BenchmarkHundredRules(b *testing.B) {
	const fields = "Received: from localhost by Pickup; Wed, 4 Mar 2026 05:06:07 +0000\nFrom: Ann <ann@example.com>\nTo: eve@example.net\n" +
		"Subject: Invoice for order 20931\nMessage-Id: <5f1c@example.com>\nX-Mailer: Billing 3.1\nMIME-Version: 1.0\n"
	html := "Content-Type: text/html; charset=utf-8\nContent-Transfer-Encoding: quoted-printable\n\n<html><body>" +
		strings.Repeat(`<p style=3D"margin:0">`+strings.ReplaceAll(letter, "invoice", "<b>invoice</b>")+"</p>", 3) + "</body></html>"
	list := hundredRules()
	a, err := rules.New(rules.Config{Rules: list})
	mailtest.Must(b, err)
	pipeline, err := agent.NewPipeline(agent.Config{Agents: []agent.Agent{a}})
	mailtest.Must(b, err)
	for _, c := range [][2]string{
		{"plain", "Content-Type: text/plain; charset=utf-8\n\n" + strings.Repeat(letter, 7)},
		{"accents", "Content-Type: text/plain; charset=utf-8\n\n" + strings.Repeat(strings.ReplaceAll(letter, "sales", "Zürich’s café"), 7)},
		{"cyrillic", "Content-Type: text/plain; charset=utf-8\n\n" + strings.Repeat("Счёт по заказу 20931 выставлен, просим оплатить его до 14 марта.\n", 36) + "warehouse\n"},
		{"japanese", "Content-Type: text/plain; charset=utf-8\n\n" + strings.Repeat("ご注文20931の請求書をお送りしますので、3月14日までにお支払いください。\n", 38) + "warehouse\n"},
		{"alternative", multipart("alternative", "\n"+strings.Repeat(letter, 3), html)},
	} {
		b.Run(c[0], func(b *testing.B) {
			env, msg := mailtest.Envelope("ann@example.com", "eve@example.net"), mailtest.Message(b, fields+c[1])
			if len(list) != 100 || msg.Size() < 4000 {
				b.Fatalf("%d rules and %d bytes", len(list), msg.Size())
			}
			b.ReportAllocs()
			for b.Loop() {
				process(b, pipeline, env, msg)
			}
		})
	}
}

func process(b *testing.B, pipeline *agent.Pipeline, env *envelope.Envelope, msg *envelope.Message) {
	results, err := pipeline.Process(b.Context(), env, msg)
	if err != nil || results[0].Fate != agent.FateDeliver || !results[0].Message.Header.Has("X-Hit") {
		b.Fatalf("the last rule was not reached: %v, %v", results, err)
	}
}
