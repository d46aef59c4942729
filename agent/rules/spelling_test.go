package rules_test

import (
	"net/mail"
	"testing"

	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

func TestWordsAreFoundHoweverTheyAreWritten(t *testing.T) {
	wanted := words{"top secret", "機密", "Straße", "don't tell", "gizli"}
	g := gateway(t, rules.Rule{Name: "r", When: when{SubjectOrBodyContainsWords: wanted}, Then: stamp})
	for _, text := range []string{
		"\nこれは機\n密です", "\nｔｏｐ　ｓｅｃｒｅｔ", "\nSTRASSE", "\nDon’t tell", "\nGİZLİ", "\ntop secret™", "\ntop sec\ufe0fret",
		"Content-Type: text/html\n\n<img alt='top secret'>",
		"Content-Type: text/html\n\n<select><option>top secret</option><option>public</option></select>",
		"Content-Type: text/calendar\n\nSUMMARY:top sec\n ret\n",
		"Content-Type: text/calendar\n\nDESCRIPTION:Agenda\\nTop secret\n",
	} {
		if !send(t, g, head+text+"\n")[0].Message.Header.Has("X-Hit") {
			t.Errorf("nothing was found in %q", text)
		}
	}
}

func TestWordsAreFoundInSavedMessages(t *testing.T) {
	const saved = "Subject: a\r\nContent-Transfer-Encoding: base64\r\n\r\ndG9wIHNlY3JldA==\r\n"
	g := gateway(t, rules.Rule{Name: "r", When: when{AttachmentContainsWords: words{"top secret"}}, Then: stamp})
	for name, content := range map[string]string{
		"a.eml": saved, "a.zip": zipped(t, "b.EML", saved), "a.mht": "Subject: a\n" + attach("b.txt", "top secret"),
	} {
		if !send(t, g, head+attach(name, content))[0].Message.Header.Has("X-Hit") {
			t.Errorf("nothing was found in %s", name)
		}
	}
}

func TestWhatIsOnlyLikeTextDoesNotPassABlockingRule(t *testing.T) {
	deep := "Subject: a\n\ntop secret"
	for range 4 {
		deep = attach("a.eml", deep)
	}
	for _, text := range []string{deep, attach("a.rtf", `{\rtf1 top {\b secret}}`)} {
		g := gateway(t, rules.Rule{Name: "r", When: when{AttachmentContainsWords: words{"top secret"}}, Then: then{Delete: true}})
		if send(t, g, head+text).Expect(t, ""); g.Count(queue.StateQuarantined) != 1 {
			t.Errorf("it was not held: %s", g.Decisions())
		}
	}
}

func TestBothSpellingsOfADomainMatch(t *testing.T) {
	for _, pair := range [][2]string{{"bücher.example", "xn--bcher-kva.example"}, {"xn--bcher-kva.example", "BÜCHER.example"}} {
		g := gateway(t,
			rules.Rule{Name: "domain", When: when{SenderDomainIs: words{"*." + pair[0]}}, Then: stamp},
			rules.Rule{Name: "address", When: when{From: addresses{envelope.Address("eve@" + pair[0])}}, Then: stamp})
		send(t, g, "From: eve@"+pair[1]+"\n"+hello)
		agenttest.Contains(t, g.Decisions(), `rule "domain"`, `rule "address"`)
	}
}

func TestSetHeaderKeepsAnAddressUsable(t *testing.T) {
	g := gateway(t, rules.Rule{Name: "r", Then: then{SetHeader: map[string]string{"Reply-To": "Zoë <zoe@example.com>"}}})
	got, err := mail.ParseAddress(send(t, g, head+hello)[0].Message.Header.Get("Reply-To"))
	if mailtest.Must(t, err); got.Name != "Zoë" || got.Address != "zoe@example.com" {
		t.Errorf("got %v", got)
	}
}

func TestACharsetCalledUnknownIsAsGoodAsNone(t *testing.T) {
	g := gateway(t,
		rules.Rule{Name: "block", When: when{SubjectOrBodyContainsWords: words{"secret"}}, Then: then{Delete: true}},
		rules.Rule{Name: "notice", Then: then{Disclaimer: &rules.Disclaimer{Text: "Société"}}})
	got := send(t, g, head+"Content-Type: text/plain; charset=X-UNKNOWN\n\nEnvoyé\n").To(t, "bob@example.com")
	agenttest.Contains(t, got.Text, "charset=utf-8", "Envoy=C3=A9\r\n\r\nSoci=C3=A9t=C3=A9")
}
