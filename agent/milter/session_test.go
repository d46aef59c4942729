package milter_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func wantSteps(t *testing.T, p *peer, want string) {
	t.Helper()
	if got := p.steps(); got != want {
		t.Errorf("the milter heard %s, want %s", got, want)
	}
}

func TestConversation(t *testing.T) {
	p, ctx := start(t, nil), t.Context()
	r, out := connect(t, p.agent(milter.Config{Macros: map[string]string{"v": "custom"}}))
	r.Client.TLS = &tls.ConnectionState{Version: tls.VersionTLS13, CipherSuite: tls.TLS_AES_128_GCM_SHA256}
	mailtest.Must(t, r.Ehlo(ctx, "secure.example.org"))
	mailtest.Must(t, r.Auth(ctx, "PLAIN"))
	mailtest.Must(t, r.EndOfAuthentication(ctx, "billing"))
	mailtest.Must(t, r.Mail(ctx, &envelope.Envelope{Body: envelope.Body8BitMIME}))
	mailtest.Must(t, r.Rset(ctx))
	for range 2 {
		mailtest.Must(t, transact(t, r, "mary@example.com"))
		if got := out.Next(t).Raw; got != mailtest.CRLF(letter) {
			t.Errorf("the message became\n%s", got)
		}
	}
	r.Disconnect(ctx)
	wantSteps(t, p, "OCHH"+"MA"+"MRTLLLNBE"+"A"+"MRTLLLNBE"+"Q")
	agenttest.Contains(t, p.stop(),
		"C[2001:db8::1]|6AB2001:db8::1|", "j|gateway.example.com|", "v|custom|", "{daemon_name}|edge|", "{if_addr}|192.0.2.1|", "{client_addr}|2001:db8::1|",
		"DH{tls_version}|TLSv1.3|{cipher}|TLS_AES_128_GCM_SHA256|\nHsecure.example.org|", "M<>|BODY=8BITMIME|",
		"DMi|test-id|{mail_addr}|app@example.com|", "{auth_authen}|billing|{auth_type}|PLAIN|\nM<app@example.com>|",
		"DR{rcpt_addr}|mary@example.com|", "R<mary@example.com>|", "LSubject|Invoice|", "BPlease pay.\r\n\nDEi|test-id|")
}

func TestRepliesReachTheClient(t *testing.T) {
	for _, c := range []struct{ step, answer, reply, delivered string }{
		{"C", "r", "554", ""},
		{"C", "t", "421", ""},
		{"M", "r", "550", ""},
		{"M", "y421 4.7.0 Go away|", "4.7.0 Go away", ""},
		{"R<john", "y550 5.1.1 No John|", "5.1.1 No John", ""},
		{"T", "t", "451", ""},
		{"LSubject", "r", "550", ""},
		{"B", "r", "550", ""},
		{"E", "y554-5.7.1 Spam,\r\n554 5.7.1 100%% sure\r\n250 OK|", "5.7.1 Spam, 100% sure 250 OK", ""},
		{"E", "y250 OK|", "451", ""},
		{"M", "d", "<nil>", ""},
		{"R<john", "d", "<nil>", ""},
		{"E", "d", "<nil>", ""},
		{"E", "a", "<nil>", "john@example.com mary@example.com"},
	} {
		t.Run(c.step+" "+c.answer, func(t *testing.T) {
			g := start(t, script{c.step: packets(c.answer)}).gateway(t, milter.Config{})
			got, err := g.SMTP(agenttest.Stranger, letter, "app@example.com", "mary@example.com", "john@example.com")
			agenttest.Contains(t, fmt.Sprint(err), c.reply)
			agenttest.Contains(t, g.Decisions(), "milter ")
			if got.Expect(t, c.delivered); g.Count() != 0 {
				t.Error("something is left in the queue")
			}
		})
	}
}

func TestAcceptEndsFiltering(t *testing.T) {
	for step, want := range map[string]string{"C": "OCQ", "H": "OCHQ", "M": "OCHMAMQ", "R": "OCHMRAMRQ", "N": "OCHMRRTLLLNAMRRTLLLNQ"} {
		p := start(t, script{step: packets("a")})
		r, out := connect(t, p.agent(milter.Config{}))
		for range 2 {
			mailtest.Must(t, transact(t, r, "mary@example.com", "john@example.com"))
			out.Next(t)
		}
		r.Disconnect(t.Context())
		wantSteps(t, p, want)
	}
}

func TestRefusedHeloIsNoWayRound(t *testing.T) {
	p := start(t, script{"Hbad": packets("r"), "E": packets("r")})
	r, _ := connect(t, p.agent(milter.Config{}))
	defer r.Disconnect(t.Context())
	agenttest.Contains(t, fmt.Sprint(r.Helo(t.Context(), "bad.example")), "550")
	agenttest.Contains(t, fmt.Sprint(transact(t, r, "mary@example.com")), "550")
}

func TestMilterHearsTheEnvelopeAsItIs(t *testing.T) {
	refuser := agent.New("refuser", agent.Hooks{OnRcptToCommand: func(_ context.Context, _ *agent.Session, r *envelope.Recipient) error {
		if r.Address.Local() == "nobody" {
			return agent.Reject(550, "5.1.1", "User unknown")
		}
		return nil
	}})
	p := start(t, script{"R<john": packets("r")})
	r, out := connect(t, p.agent(milter.Config{}), refuser)
	mailtest.Must(t, transact(t, r, "mary@example.com", "john@example.com", "nobody@example.com"))
	r.Disconnect(t.Context())
	wantSteps(t, p, "OCHMRRR"+"AMRTLLLNBEQ")
	if got := fmt.Sprint(out.Next(t).Envelope.Addresses()); got != "[mary@example.com]" {
		t.Errorf("delivered to %s", got)
	}
}

func TestEveryForkIsFiltered(t *testing.T) {
	forker := agent.New("forker", agent.Hooks{OnEndOfHeaders: func(_ context.Context, m *agent.Mail) error {
		m.Fork(func(r envelope.Recipient) bool { return r.Address.Local() == "john" }, nil)
		return nil
	}})
	r, out := connect(t, forker, start(t, script{"E": packets("hX-Scanned|yes|", "c")}).agent(milter.Config{}))
	defer r.Disconnect(t.Context())
	mailtest.Must(t, transact(t, r, "mary@example.com", "john@example.com"))
	for range 2 {
		agenttest.Contains(t, out.Next(t).Raw, "X-Scanned: yes\n")
	}
}

func TestReconnectsAfterRestart(t *testing.T) {
	p := start(t, script{"E": packets("c") + hangUp})
	r, _ := connect(t, p.agent(milter.Config{}))
	for range 2 {
		mailtest.Must(t, transact(t, r, "mary@example.com"))
	}
	r.Disconnect(t.Context())
	wantSteps(t, p, strings.Repeat("OCHMRTLLLNBE", 2))
}

func TestReconnectsAfterASlowClient(t *testing.T) {
	p := start(t, script{"R": packets("c") + hangUp})
	r, _ := connect(t, p.agent(milter.Config{}))
	agenttest.Contains(t, fmt.Sprint(transact(t, r, "mary@example.com")), "451")
	r.Disconnect(t.Context())
	wantSteps(t, p, "OCHMR"+"OCHMR") // once more, and no more
}

func TestNegotiatedOptions(t *testing.T) {
	msg := mailtest.Message(t, "Subject:  two\n folded\x00on\nX-Long: "+strings.Repeat("x", 70_000)+"\n\n"+strings.Repeat("line\n", 25_000))
	choose := func(version, options int) string {
		return packets("O" + number(version) + number(0x1ff) + number(options))
	}
	for _, c := range []struct {
		script
		steps, heard string
	}{
		{nil, "OCHMRRTLLNBBBEQ", "LSubject| two\n folded on|"},
		{script{"O": choose(6, 1<<20), "B": packets("p", "s")}, "OCHMRRTLLNBEQ", "LSubject|  two\n"},
		{script{"O": choose(2, 0)}, "OCHMRRLLNBBBEQ", "C[127.0.0.1]|4||127.0.0.1|"},
		{script{"O": choose(6, 0x27f)}, "OEQ", "{mail_addr}"},
		{script{"O": choose(6, 0xff080), "C": "", "H": "", "M": "", "R": "", "T": "", "L": "", "N": "", "B": ""}, "OCHMRRTLLNBBBEQ", "Hlocalhost|"},
	} {
		p := start(t, c.script)
		must(p.process(t.Context(), milter.Config{}, msg))
		wantSteps(t, p, c.steps)
		agenttest.Contains(t, p.stop(), c.heard)
	}
}
