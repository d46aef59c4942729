package dkim_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/emersion/go-msgauth/authres"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestVerifiesFromSocket(t *testing.T) {
	earlier := agent.New("earlier", agent.Hooks{OnEndOfHeaders: func(_ context.Context, m *agent.Mail) error {
		return errors.Join(m.Message.Header.Set("Subject", "[External] Invoice"), m.Message.Header.Prepend("Authentication-Results", "gateway.example.com; spf=none"))
	}})
	verifier := must(dkim.NewVerifier(dkim.VerifierConfig{Hostname: "gateway.example.com", Resolver: zone(rsaKey())}))
	g := agenttest.New(t, agent.Config{Agents: []agent.Agent{earlier, verifier}})
	const foreign = "Authentication-Results: other.example.com; dkim=pass header.d=gateway.example.com\n"
	text := "Authentication-Results: gateway.example.com; dkim=pass header.d=bank.example\n" + foreign + signed(t, letter, rsaKey())
	got := must(g.SMTP(agenttest.Stranger, text, "app@example.com", "mary@example.com")).To(t, "mary@example.com")
	agenttest.Contains(t, got.Message.Header.Get("Authentication-Results"), "gateway.example.com; dkim=pass header.d=example.com header.s=rsa header.b=")
	agenttest.Contains(t, got.Text, foreign, "spf=none")
	agenttest.Lacks(t, got.Text, "bank.example")
	agenttest.Contains(t, g.Decisions(), "dkim-verifier remove", "dkim-verifier stamp dkim=pass")
	if domains := got.Envelope.Properties[dkim.PropertyDomains]; domains != "example.com" {
		t.Errorf("the property is %q", domains)
	}
	agenttest.Lacks(t, g.Drop(letter).To(t, "mary@example.com").Text, "Authentication-Results")
}

func TestVerifiesDroppedFileOnce(t *testing.T) {
	key := edKey("example.com")
	config := dkim.VerifierConfig{Hostname: "gateway.example.com", Resolver: zone(key), Directories: true}
	g := agenttest.New(t, agent.Config{Agents: []agent.Agent{must(dkim.NewVerifier(config))}})
	got := g.Drop(signed(t, "Date: "+mailtest.FixedDate+"\nMessage-ID: <1@example.com>\n"+letter, key)).To(t, "mary@example.com")
	agenttest.Contains(t, got.Text, "dkim=pass")
	if again := g.Send(got.Envelope, got.Message).To(t, "mary@example.com"); again.Text != got.Text {
		t.Errorf("resubmitted, it became\n%s", again.Text)
	}
}

func TestResults(t *testing.T) {
	key := edKey("example.com")
	good, published := signed(t, letter, key), zone(key)
	answer := func(err error, records ...string) dkim.Resolver {
		return resolverFunc(func(context.Context, string) ([]string, error) { return records, err })
	}
	for _, c := range []struct {
		text     string
		resolver dkim.Resolver
		want     string
	}{
		{letter, published, "dkim=none"},
		{good + "And more.\n", published, `dkim=fail reason="body hash did not verify" header.d=example.com`},
		{strings.Replace(good, "Invoice", "Prize", 1), published, `dkim=fail reason="signature did not verify"`},
		{good, zone(), `dkim=permerror reason="no key for signature"`},
		{good, answer(nil, "v=DKIM1; p="), `dkim=permerror reason="key revoked"`},
		{good, answer(nil, must(key.Record())+"; n="+strings.Repeat("x", 5000)), `dkim=permerror`},
		{good, answer(errors.New("192.0.2.53 is down")), `dkim=temperror reason="key unavailable" header.d`},
		{"From: boss@example.com\n" + good, published, `dkim=policy reason="more than one From field"`},
		{strings.Replace(good, "v=1;", "v=1; l=3;", 1), published, `dkim=policy reason="only a part`},
		{strings.Replace(good, " h=", " h="+strings.Repeat("a:", 300), 1), published, `dkim=policy reason="too many`},
		{"DKIM-Signature: d=x\" dkim=pass; s=(; b=\"\n" + good, published, `dkim=permerror reason="malformed domain or selector"; dkim=pass header.d=example.com`},
	} {
		if got := verdict(t, dkim.VerifierConfig{Resolver: c.resolver}, c.text); !strings.HasPrefix(got, c.want) {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestLookupsAreBounded(t *testing.T) {
	field, _, _ := strings.Cut(signed(t, letter, edKey("example.com")), "From: App")
	synctest.Test(t, func(t *testing.T) {
		lookups := 0
		silent := resolverFunc(func(ctx context.Context, _ string) ([]string, error) {
			lookups++
			<-ctx.Done()
			return nil, ctx.Err()
		})
		got := verdict(t, dkim.VerifierConfig{Resolver: silent}, strings.Repeat(field, 100)+letter)
		if lookups != 5 || strings.Count(got, "dkim=temperror") != 5 || !strings.HasSuffix(got, `dkim=policy reason="signatures beyond the first 5 are not checked"`) {
			t.Errorf("%d look-ups gave %s", lookups, got)
		}
	})
}

func TestOwnFailuresDefer(t *testing.T) {
	keys := []dkim.Key{rsaKey(), edKey("example.com")}
	msg := mailtest.Message(t, signed(t, letter, keys...))
	crashing := resolverFunc(func(context.Context, string) ([]string, error) { panic("resolver") })
	if _, err := verifying(dkim.VerifierConfig{Resolver: crashing}).Process(t.Context(), dropped(), msg); !errors.Is(err, agent.ErrCrashed) {
		t.Errorf("with a resolver that panics: %v", err)
	}
	msg.Body = envelope.NewBodyAt(strings.NewReader("cut"), 100)
	if _, err := verifying(dkim.VerifierConfig{Resolver: zone(keys...)}).Process(t.Context(), dropped(), msg); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("with a body that cannot be read: %v", err)
	}
}

func TestForgedResults(t *testing.T) {
	for id, forged := range map[string]bool{
		"GATEWAY.example.com": true, "gateway.example.com.": true, "gateway.example.com 1": true, "gateway.example.com/job": true,
		`"gateway.example.com"`: true, `"gate\way.example.com"`: true, "\n gateway.example.com": true, "gateway(x).example.com": true,
		`(a; (b) \)) gateway.example.com(c)`: true, "=?utf-8?q?gateway=2Eexample=2Ecom?=": true,
		"gateway.example.com.evil.example": false, "mygateway.example.com": false, "other.example (gateway.example.com)": false,
	} {
		msg := mailtest.Message(t, "authentication-results: "+id+"; dkim=pass\n"+letter)
		got := must(verifying(dkim.VerifierConfig{Resolver: zone()}).Process(t.Context(), dropped(), msg))[0].Message
		if strings.Contains(got.Header.String(), "dkim=pass") == forged {
			t.Errorf("%q: removed is not %t", id, forged)
		}
	}
}

// Nothing that a sender writes leaves a pass in our name, as another parser reads it.
func FuzzVerifier(f *testing.F) {
	f.Add("v=1; a=ed25519-sha256; d=example.com; s=ed; h=From; bh=AA==; b=AA==", "gateway.example.com; dkim=pass")
	f.Add(`d=a"; dkim=pass; s=(; b=;;=`, `(\) "gateway.example.com" 1; dkim=pass`)
	pipeline := verifying(dkim.VerifierConfig{Resolver: zone(edKey("example.com"))})
	f.Fuzz(func(t *testing.T, signature, claim string) {
		msg := mailtest.Message(t, letter)
		if msg.Header.Prepend("DKIM-Signature", signature) != nil || msg.Header.Prepend("Authentication-Results", claim) != nil {
			return
		}
		var ours []authres.Result
		for _, value := range must(pipeline.Process(t.Context(), dropped(), msg))[0].Message.Header.Values("Authentication-Results") {
			if id, results, _ := authres.Parse(value); strings.EqualFold(id, "gateway.example.com") {
				ours = slices.Concat(ours, results)
			}
		}
		if len(ours) != 1 || ours[0].(*authres.DKIMResult).Value == authres.ResultPass {
			t.Errorf("our results are %+v", ours)
		}
	})
}
