package dkim_test

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

func writeFile(t *testing.T, dir, name, content string) string {
	path := filepath.Join(dir, name)
	mailtest.Must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// opendkim returns what that program says of a message. It reads the key from a file, and
// not from the DNS.
func opendkim(t *testing.T, message string, key dkim.Key) string {
	dir := t.TempDir()
	records := writeFile(t, dir, "records", key.Selector+"._domainkey."+key.Domain+" "+must(key.Record())+"\n")
	config := writeFile(t, dir, "opendkim.conf", "Mode v\nTestPublicKeys "+records+"\n")
	out, err := exec.CommandContext(t.Context(), mailtest.Require(t, "opendkim"), "-x", config, "-t", writeFile(t, dir, "message", message)).CombinedOutput()
	if err != nil {
		t.Fatalf("opendkim: %v: %s", err, out)
	}
	return string(out)
}

func TestDroppedFileVerifiesInOpenDKIM(t *testing.T) {
	file := "From: Jörg <app@example.com>\nTo: mary@example.com,\n  john@example.com\nSubject:  Grüße \nContent-Type: text/plain; charset=utf-8\n\n" +
		strings.Repeat("Grüße \t aus Köln \n.\n\n", 5000) + strings.Repeat("long", 500) + "\n\n\n"
	for _, key := range []dkim.Key{rsaKey(), edKey("example.com")} {
		dir, hop := t.TempDir(), &pickuptest.Recorder{}
		writeFile(t, dir, "mail.eml", file)
		signer := must(dkim.NewSigner(dkim.SignerConfig{Keys: []dkim.Key{key}}))
		mailtest.Must(t, (&pickup.DirectoryWatcher{Dir: dir, Transport: signer.Wrap(hop), SettleTime: -1}).Drain(t.Context()))
		got := hop.Next(t).Raw
		if msg := mailtest.Message(t, got); must(agent.SevenBit(msg)) != msg {
			t.Error("a hop would have to convert the signed message")
		}
		agenttest.Contains(t, opendkim(t, got, key), "s="+key.Selector, "succeeded")
		agenttest.Contains(t, opendkim(t, strings.Replace(got, "aus", "bei", 1), key), "failed")
	}
}

func TestBothKeysSign(t *testing.T) {
	keys := []dkim.Key{rsaKey(), edKey("example.com"), edKey("example.org")}
	config := dkim.VerifierConfig{Resolver: zone(keys...)}
	for name, text := range map[string]string{
		"ordinary":        letter,
		"empty body":      "From: app@example.com\n\n",
		"no last CRLF":    strings.TrimSuffix(letter, "\n"),
		"needs SMTPUTF8":  "Cc: jörg@example.com\n" + letter,
		"repeated fields": strings.Repeat("References: <a@example.com>\n", 200) + letter,
	} {
		got := signed(t, text, keys...)
		if results := verdict(t, config, got); strings.Count(results, "dkim=pass") != 2 || strings.Count(results, "dkim=") != 2 {
			t.Errorf("%s: %s", name, results)
		}
		for line := range strings.Lines(got) {
			if len(line) > 1000 {
				t.Errorf("%s: a line has %d bytes", name, len(line))
			}
		}
	}
}

func TestOversigning(t *testing.T) {
	key := edKey("example.com")
	got := mailtest.Text(t, must(send(t.Context(), dkim.SignerConfig{Keys: []dkim.Key{key}, ExtraFields: []string{"Feedback-ID"}}, dropped(), mailtest.Message(t, letter))))
	for name, want := range map[string]string{"Subject": "fail", "Reply-To": "fail", "Content-Type": "fail", "Feedback-ID": "fail", "List-Id": "pass", "Received": "pass"} {
		agenttest.Contains(t, verdict(t, dkim.VerifierConfig{Resolver: zone(key)}, name+": added\n"+got), "dkim="+want)
	}
}

func TestChoiceOfKey(t *testing.T) {
	wide := edKey("Example.org")
	wide.Subdomains = true
	keys := []dkim.Key{edKey("example.com"), wide, edKey("own.example.org"), edKey("xn--bcher-kva.example")}
	for from, want := range map[string]string{
		"From: a@EXAMPLE.com":                      "example.com",
		"From: a@sub.example.com":                  "",
		"From: a@b.c.example.org":                  "example.org",
		"From: a@own.example.org":                  "own.example.org",
		"From: a@badexample.org":                   "",
		"From: a@bücher.example":                   "xn--bcher-kva.example",
		`From: "a@example.com" <b@example.net>`:    "",
		"From: a@example.com, b@example.net":       "",
		"From: a@example.com\nFrom: b@example.com": "",
		"Sender: a@example.com":                    "",
	} {
		text := from + "\n\nGrüße\n"
		if got := signed(t, text, keys...); want == "" && got != mailtest.CRLF(text) || want != "" && !strings.Contains(got, " d="+want+";") {
			t.Errorf("want the domain %q in:\n%s", want, got)
		}
	}
}

func TestAnonymousMailIsNotSigned(t *testing.T) {
	for _, c := range []struct {
		origin    envelope.Origin
		anonymous bool
		want      string
	}{
		{envelope.Origin{Channel: envelope.ChannelSMTP}, false, "skip the message is from an anonymous client"},
		{envelope.Origin{Channel: envelope.ChannelSMTP}, true, "sign with ed._domainkey.example.com"},
		{envelope.Origin{Channel: envelope.ChannelSMTP, Account: "app"}, false, "sign with ed._domainkey.example.com"},
	} {
		env, event := dropped(), ""
		env.Origin = c.origin
		got := must(send(t.Context(), dkim.SignerConfig{Keys: []dkim.Key{edKey("example.com")}, Anonymous: c.anonymous, OnEvent: func(e envelope.Event) {
			event = e.Action + " " + e.Reason
			panic("a faulty listener")
		}}, env, mailtest.Message(t, letter)))
		if event != c.want || got.Header.Has("DKIM-Signature") != strings.HasPrefix(c.want, "sign") {
			t.Errorf("%+v: %s, with\n%s", c.origin, event, &got.Header)
		}
	}
}

func TestWrapIsTransparent(t *testing.T) {
	var traced envelope.Delivery
	refusal := envelope.RecipientErrors{errors.New("full")}
	next := envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, _ *envelope.Message) error {
		envelope.TraceDelivery(ctx, envelope.Delivery{Reply: "250", Note: string(env.Body)})
		return refusal
	})
	env, msg := dropped(), mailtest.Message(t, letter+"Grüße\n")
	env.Body = envelope.Body8BitMIME
	ctx := envelope.WithDeliveryTrace(t.Context(), func(d envelope.Delivery) { traced = d })
	err := must(dkim.NewSigner(dkim.SignerConfig{Keys: []dkim.Key{edKey("example.com")}})).Wrap(next).Send(ctx, env, msg)
	if _, ok := errors.AsType[envelope.RecipientErrors](err); !ok || traced.Reply != "250" || traced.Note != "" {
		t.Errorf("got %v and %+v", err, traced)
	}
	if env.Body != envelope.Body8BitMIME || mailtest.Text(t, msg) != mailtest.CRLF(letter+"Grüße\n") {
		t.Error("Send changed its arguments")
	}
}

type panickyKey struct{ crypto.Signer }

func (panickyKey) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { panic("no token") }

func TestFailureToSignIsTemporary(t *testing.T) {
	good, bad := edKey("example.com"), edKey("example.com")
	bad.Signer = panickyKey{bad.Signer}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for want, c := range map[string]struct {
		ctx context.Context
		key dkim.Key
	}{"no token": {t.Context(), bad}, "canceled": {ended, good}} {
		sent, err := send(c.ctx, dkim.SignerConfig{Keys: []dkim.Key{c.key}}, dropped(), mailtest.Message(t, letter))
		if sent != nil || envelope.Classify(err, 1)[0].Permanent() || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a temporary failure with %q", err, want)
		}
	}
}

// A meteredFile notes the largest read.
type meteredFile struct {
	*strings.Reader
	largest int
}

func (f *meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	f.largest = max(f.largest, len(p))
	return f.Reader.ReadAt(p, offset)
}

func TestLargeBodyIsStreamed(t *testing.T) {
	file, msg := &meteredFile{Reader: strings.NewReader(strings.Repeat("a line of text\r\n", 1<<17))}, mailtest.Message(t, letter)
	msg.Body = envelope.NewBodyAt(file, file.Size())
	got := must(send(t.Context(), dkim.SignerConfig{Keys: []dkim.Key{edKey("example.com")}}, dropped(), msg))
	if !got.Header.Has("DKIM-Signature") || file.largest > 256<<10 {
		t.Errorf("read %d bytes at once, and sent\n%s", file.largest, &got.Header)
	}
}

func TestBadSettings(t *testing.T) {
	good, curve := edKey("example.com"), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	for want, config := range map[string]dkim.SignerConfig{
		"key 1: the Domain":     {Keys: []dkim.Key{edKey("bücher.example")}},
		"key 1: the Selector":   {Keys: []dkim.Key{{Domain: "example.com", Selector: "a; d=x", Signer: good.Signer}}},
		"key 2: an earlier key": {Keys: []dkim.Key{good, good}},
		"there is no RSA":       {Keys: []dkim.Key{{Domain: "example.com", Selector: "a"}}},
		"has 3 bytes":           {Keys: []dkim.Key{{Domain: "example.com", Selector: "a", Signer: ed25519.PrivateKey("abc")}}},
		"neither RSA":           {Keys: []dkim.Key{{Domain: "example.com", Selector: "a", Signer: curve}}},
		"not the name":          {ExtraFields: []string{"A:B"}},
		"added on the way":      {ExtraFields: []string{"received"}},
		"too many":              {ExtraFields: []string{strings.Repeat("x", 400)}},
	} {
		_, err := dkim.NewSigner(config)
		agenttest.Contains(t, fmt.Sprint(err), want)
	}
	_, err := dkim.NewVerifier(dkim.VerifierConfig{Hostname: "a; dkim=pass"})
	agenttest.Contains(t, fmt.Sprint(err), "Hostname")
}

func TestParseKey(t *testing.T) {
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	pkcs8 := func(key any) string { return encode("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key))) }
	for text, want := range map[string]string{
		"\ufeff" + mailtest.CRLF(pkcs8(edKey("").Signer)):                                     must(edKey("").Record()),
		encode("PUBLIC KEY", nil) + pkcs8(rsaSigner()):                                        must(rsaKey().Record()),
		encode("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(rsaSigner().(*rsa.PrivateKey))): must(rsaKey().Record()),
		pkcs8(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))):                          "neither RSA",
		encode("ENCRYPTED PRIVATE KEY", nil):                                                  "pass phrase",
		encode("PRIVATE KEY", []byte("x")):                                                    "read the private key",
		"":                                                                                    "no PEM block",
	} {
		signer, err := dkim.ParseKey([]byte(text))
		record, _ := dkim.Key{Signer: signer}.Record()
		agenttest.Contains(t, fmt.Sprint(record, err), want)
	}
}
