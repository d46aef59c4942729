package milter_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

func TestContentChanges(t *testing.T) {
	const before = "A: 1\nB:  2\nA: 3\n\nbody\n"
	for _, c := range []struct {
		changes []string
		want    string
	}{
		{[]string{"hC|4|"}, "A: 1\nB:  2\nA: 3\nC: 4\n\nbody\n"},
		{[]string{"i" + number(0) + "C|4|", "i" + number(2) + "D|5|", "i" + number(-1) + "E|6|"}, "C: 4\nA: 1\nD: 5\nB:  2\nA: 3\nE: 6\n\nbody\n"},
		{[]string{"m" + number(2) + "A|new|", "m" + number(0) + "b||"}, "A: 1\nA: new\n\nbody\n"},
		{[]string{"m" + number(1) + "A||", "m" + number(2) + "A||"}, "B:  2\n\nbody\n"},
		{[]string{"m" + number(3) + "A|4|", "m" + number(1) + "Z||"}, "A: 1\nB:  2\nA: 3\nA: 4\n\nbody\n"},
		{[]string{"hC|x\n\ty\r\nBcc: eve\n\n \nz\n|"}, "A: 1\nB:  2\nA: 3\nC: x\n\ty\n\tBcc: eve\n\tz\n\nbody\n"},
		{[]string{"bnew\r", "p", "b\nand\nmore\r\n"}, "A: 1\nB:  2\nA: 3\n\nnew\nand\nmore\n"},
		{[]string{"b"}, "A: 1\nB:  2\nA: 3\n\n"},
	} {
		results := must(start(t, script{"E": packets(append(c.changes, "c")...)}).process(t.Context(), milter.Config{}, mailtest.Message(t, before)))
		if got := mailtest.Text(t, results[0].Message); got != mailtest.CRLF(c.want) {
			t.Errorf("%q gave %q", c.changes, got)
		}
	}
}

func TestEnvelopeChanges(t *testing.T) {
	for changes, want := range map[string]string{
		"+<a@example.com>| 2b@example.com|NOTIFY=SUCCESS|": "app@example.com: mary john a(NEVER) b(NEVER)",
		"-<mary@EXAMPLE.com>| -<stranger@example.com>|":    "app@example.com: john",
		"+<new@example.com>| -<mary@example.com>|":         "app@example.com: new john",
		"-<mary@example.com>| -<john@example.com>|":        "",
		"e<bounce@example.com>|SIZE=1|":                    "bounce@example.com: mary john",
		"e<>|":                                             ": mary john",
	} {
		p, got := start(t, script{"E": packets(append(strings.Fields(changes), "a")...)}), ""
		for _, result := range must(p.process(t.Context(), milter.Config{}, mailtest.Message(t, letter))) {
			got += string(result.Envelope.Sender) + ":"
			for _, r := range result.Envelope.Recipients {
				if got += " " + r.Address.Local(); r.Notify == envelope.NotifyNever {
					got += "(NEVER)"
				}
			}
		}
		if got != want {
			t.Errorf("%s gave %q", changes, got)
		}
	}
}

func TestFaultyChangesAreNotMade(t *testing.T) {
	limited := packets("O" + number(6) + number(1) + number(0))
	for want, s := range map[string]script{
		"its field":          {"E": packets("hGood|1|", "hBad Name|1|", "c")},
		"control character":  {"E": packets("hGood|1|", "hA|1\rBcc: eve|", "c")},
		"is malformed":       {"E": packets("hGood|1|", "hA|1", "c")},
		"has no index":       {"E": packets("hGood|1|", "m1", "c")},
		"its change '+'":     {"E": packets("hGood|1|", "+<a@example.com>\r\nRCPT TO:<b@example.com>|", "c")},
		"its change '2'":     {"E": packets("hGood|1|", "2<>|", "c")},
		"had not declared":   {"E": packets("hGood|1|", "bnew", "c"), "O": limited},
		"where 4 are":        {"E": packets("hGood|1|", "b123456", "b123456", "c")},
		"over 10000 changes": {"E": strings.Repeat(packets("hA|1|"), 10_001)},
		"claims 4294967294":  {"E": number(-1) + "h"},
		"claims -1":          {"E": number(0) + "c"},
		"answered 'M' with":  {"M": packets("hGood|1|")},
		"closed the":         {"E": packets("hGood|1|") + hangUp},
		"speaks version 9":   {"O": packets("O" + number(9) + number(0) + number(0))},
		"negotiate: its":     {"O": "220 mail.example.com ESMTP\r\n"},
	} {
		p, msg := start(t, s), mailtest.Message(t, letter)
		_, err := p.process(t.Context(), milter.Config{MaxMessageSize: 10}, msg)
		agenttest.Contains(t, fmt.Sprint(err), want)
		passed := must(p.process(t.Context(), milter.Config{MaxMessageSize: 10, Fallback: milter.FallbackAccept}, msg))[0]
		if mailtest.Text(t, passed.Message) != mailtest.CRLF(letter) || len(passed.Envelope.Recipients) != 2 {
			t.Errorf("%s: some change was made", want)
		}
	}
}

func TestFaultyChangeDoesNotUndoAVerdict(t *testing.T) {
	for want, end := range map[string]string{"fail": packets("r"), "quarantine": packets("qvirus|", "c")} {
		p := start(t, script{"E": packets("hBad Name|1|") + end})
		if got := must(p.process(t.Context(), milter.Config{Fallback: milter.FallbackAccept}, mailtest.Message(t, letter)))[0]; string(got.Fate) != want {
			t.Errorf("got %s, want %s", got.Fate, want)
		}
	}
}

func TestQuarantineAndRelease(t *testing.T) {
	g := start(t, script{"E": packets("hX-Virus|Eicar|", "qEicar\nfound|", "a")}).gateway(t, milter.Config{Name: "clamav"})
	for _, send := range []func() agenttest.Deliveries{
		func() agenttest.Deliveries { return g.Drop(letter) },
		func() agenttest.Deliveries {
			return must(g.SMTP(agenttest.Stranger, letter, "app@example.com", "mary@example.com"))
		},
	} {
		if send().Expect(t, ""); g.Count(queue.StateQuarantined) != 1 {
			t.Fatal("the message is not in quarantine")
		}
		if got := g.Release().To(t, "mary@example.com").Text; strings.Count(got, "X-Virus: Eicar") != 1 {
			t.Errorf("released:\n%s", got)
		}
	}
	agenttest.Contains(t, g.Decisions(), "clamav change added X-Virus", "clamav quarantine Eicar found")
}

func TestRefusedRecipientOfDroppedFile(t *testing.T) {
	p := start(t, script{"R<john": packets("y550 5.1.1 No John|")})
	got := p.gateway(t, milter.Config{}).Drop("Cc: john@example.com\n"+letter).Expect(t, "app@example.com mary@example.com")
	agenttest.Contains(t, got.To(t, "app@example.com").Text, "No John")
	if n := strings.Count(p.steps(), "O"); n != 1 {
		t.Errorf("the milter had %d connections, so it saw the report too", n)
	}
}

// Whatever a milter answers, the message is deferred, ended, or still well formed.
func FuzzAnswer(f *testing.F) {
	f.Add(packets("hA|1\n 2|", "i"+number(1)+"B|2|", "m"+number(1)+"Subject||", "bnew\n", "p", "c"))
	f.Add(packets("+<a@example.com>|", "-<mary@example.com>|", "e<>|A=1|", "qwhy|", "a"))
	f.Add(packets("y550-5.7.1 a\r\n550 5.7.1 b|"))
	f.Fuzz(func(t *testing.T, answer string) {
		silent := packets("O" + number(6) + number(0x1ff) + number(0x27f))
		results, err := start(t, script{"O": silent, "E": answer + " " + hangUp}).process(t.Context(), milter.Config{}, mailtest.Message(t, letter))
		if err != nil && !strings.Contains(err.Error(), " 4") || strings.Contains(fmt.Sprint(err), "the hook crashed") {
			t.Fatal(err)
		}
		for _, r := range results {
			header := r.Message.Header.String()
			if _, err := envelope.ParseHeader(header); err != nil || strings.Contains(header, "\x00") {
				t.Errorf("the header is %q: %v", header, err)
			}
			for _, address := range r.Envelope.Addresses() {
				must(envelope.ParseAddress(string(address)))
			}
		}
	})
}
