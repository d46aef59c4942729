package protect_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

func TestOpensWhatOpenSSLWrites(t *testing.T) {
	p, own, other := gateway(protect.SMIMEConfig{}), pemFile(t, identity("gateway")), pemFile(t, identity("ann"))
	body := strings.Repeat(secret+"\n", 500)
	const oaep = " -keyopt rsa_padding_mode:oaep"
	for _, options := range []string{
		"-des3", "-aes128", "-aes192", "-aes256", "-aes256 -stream", "-aes256 -keyid", "-aes256 -binary",
		"-aes-128-gcm", "-aes-256-gcm", "-aes-256-gcm -stream", "-aes256 -pwri_password word",
		"-aes256" + oaep, "-aes256" + oaep + " -keyopt rsa_oaep_md:sha256 -keyopt rsa_mgf1_md:sha512 -keyopt rsa_oaep_label:0102",
	} {
		t.Run(options, func(t *testing.T) {
			arguments := append([]string{"-encrypt", "-subject", "Outer", "-recip", other, "-recip", own}, strings.Fields(options)...)
			sealed := opensslCMS(t, "Content-Type: text/html\nX-MS-Exchange-Organization-SCL: -1\n\n"+body, arguments...)
			opened, err := p.Open(t.Context(), mailtest.Message(t, sealed))
			mailtest.Must(t, err)
			if got := mailtest.Text(t, opened); got != mailtest.CRLF("Subject: Outer\nMIME-Version: 1.0\nContent-Type: text/html\n\n"+body) {
				t.Errorf("got %.300q", got)
			}
		})
	}
	plain := must(p.Open(t.Context(), mailtest.Message(t, opensslCMS(t, secret+"\n\nbye\n", "-encrypt", "-aes256", own))))
	if got := string(must(plain.Body.Bytes())); got != secret+"\r\n\r\nbye\r\n" {
		t.Errorf("a file without a header became %q", got)
	}
	_, err := p.Open(t.Context(), mailtest.Message(t, opensslCMS(t, secret, "-encrypt", "-camellia128", own)))
	wantError(t, err, "cipher is not supported")
	_, err = p.Open(t.Context(), mailtest.Message(t, opensslCMS(t, secret, "-sign", "-nodetach", "-signer", own)))
	if !errors.Is(err, protect.ErrNotProtected) {
		t.Errorf("signed mail: %v", err)
	}
}

func tagSecrets() agent.Agent {
	return must(rules.New(rules.Config{Rules: []rules.Rule{{
		Name: "merger", When: rules.Conditions{SubjectOrBodyContainsWords: []string{"merger"}},
		Then: rules.Actions{SetHeader: map[string]string{"X-Seen": "yes"}},
	}}}))
}

func TestRulesReadDroppedEncryptedFile(t *testing.T) {
	file := opensslCMS(t, "Content-Type: text/plain\n\n"+secret, "-encrypt", "-aes256", "-stream",
		"-from", "app@example.com", "-to", "ann@example.com", pemFile(t, identity("gateway")))
	decryption := must(protect.NewDecryption(protect.DecryptionConfig{Protector: gateway(protect.SMIMEConfig{})}))
	dir := pickuptest.Watch(t, pickuptest.Config{Agents: []agent.Agent{tagSecrets(), decryption}})
	dir.Drop(file)
	got := dir.Next()
	if _, body, _ := strings.Cut(file, "\n\n"); got.Header.Get("X-Seen") != "yes" || !strings.HasSuffix(got.Raw, "\r\n\r\n"+mailtest.CRLF(body)) {
		t.Errorf("got\n%s", got.Raw)
	}
}

func TestViewIsNotTraced(t *testing.T) {
	p, traces := gateway(protect.SMIMEConfig{}), t.TempDir()
	pipeline := must(agent.NewPipeline(agent.Config{
		Agents:  append(protection(p)[1:], tagSecrets()),
		Tracing: agent.Tracing{Dir: traces, Senders: []envelope.Address{"app@example.com"}},
	}))
	got := process(t, pipeline, to("ann"), must(p.Seal(t.Context(), mailtest.Message(t, letter), "")))["ann"]
	files := must(fs.Glob(os.DirFS(traces), "*/*"))
	if len(files) == 0 || !got.Message.Header.Has("X-Seen") {
		t.Fatalf("traced %q, and sent\n%s", files, &got.Message.Header)
	}
	for _, file := range files {
		if strings.Contains(string(must(os.ReadFile(filepath.Join(traces, file)))), secret) {
			t.Errorf("%s has the clear text", file)
		}
	}
}

func TestMandatoryDecryption(t *testing.T) {
	ann := must(protect.NewSMIME(protect.SMIMEConfig{Keys: []tls.Certificate{identity("ann")}}))
	private := must(ann.Seal(t.Context(), mailtest.Message(t, letter), ""))
	retired := gateway(protect.SMIMEConfig{Keys: []tls.Certificate{identity("successor"), identity("ann")}})
	for _, c := range []struct {
		config protect.DecryptionConfig
		msg    *envelope.Message
		want   agent.Fate
	}{
		{protect.DecryptionConfig{Protector: gateway(protect.SMIMEConfig{})}, private, agent.FateDeliver},
		{protect.DecryptionConfig{Protector: gateway(protect.SMIMEConfig{}), Mandatory: true}, private, agent.FateFail},
		{protect.DecryptionConfig{Protector: retired, Mandatory: true}, private, agent.FateDeliver},
		{protect.DecryptionConfig{Protector: retired, Mandatory: true}, messageOf(t, cmsOf(private)[:300]), agent.FateFail},
		{protect.DecryptionConfig{Protector: retired, Mandatory: true}, mailtest.Message(t, letter), agent.FateDeliver},
	} {
		got := process(t, pipelineOf([]agent.Agent{must(protect.NewDecryption(c.config))}), to("ann"), c.msg)["ann"]
		if got.Fate != c.want {
			t.Errorf("got %s (%v), want %s", got.Fate, got.Status, c.want)
		}
	}
}

// Whatever CBC cipher text decrypts to, with good padding or bad, the outcome is the same.
func TestNoPaddingOracle(t *testing.T) {
	p := gateway(protect.SMIMEConfig{})
	var outcome []string
	pipeline := must(agent.NewPipeline(agent.Config{
		Agents:  []agent.Agent{must(protect.NewDecryption(protect.DecryptionConfig{Protector: p, Mandatory: true}))},
		OnEvent: func(e envelope.Event) { outcome = append(outcome, e.Action) },
	}))
	cms := cmsOf(must(p.Seal(t.Context(), mailtest.Message(t, letter), "")))
	const inWrappedKey = 150
	for _, at := range []int{inWrappedKey, len(cms) - 64, len(cms) - 18, len(cms) - 17, len(cms) - 1} {
		for flip := range 20 {
			changed := slices.Clone(cms)
			changed[at] ^= byte(flip)
			outcome = nil
			if got := process(t, pipeline, to("ann"), messageOf(t, changed))["ann"]; got.Fate != agent.FateDeliver || !slices.Equal(outcome, []string{"decrypt"}) {
				t.Fatalf("byte %d, changed by %d: %s, %q", at, flip, got.Fate, outcome)
			}
		}
	}
}

func TestGCMDetectsTampering(t *testing.T) {
	p := gateway(protect.SMIMEConfig{Templates: map[string]protect.Template{"": {GCM: true}}})
	cms := cmsOf(must(p.Seal(t.Context(), mailtest.Message(t, letter), "")))
	for _, at := range []int{150, len(cms) - 30, len(cms) - 1} {
		changed := slices.Clone(cms)
		changed[at] ^= 1
		_, err := p.Open(t.Context(), messageOf(t, changed))
		wantError(t, err, "integrity check")
	}
}

type brokenDisk struct{}

func (brokenDisk) ReadAt([]byte, int64) (int, error) { return 0, io.ErrClosedPipe }

func TestReadFailureDefers(t *testing.T) {
	p := gateway(protect.SMIMEConfig{})
	for _, msg := range []*envelope.Message{messageOf(t, nil), mailtest.Message(t, letter)} {
		msg.Body = envelope.NewBodyAt(brokenDisk{}, 1000)
		if _, err := pipelineOf(protection(p)).Process(t.Context(), to("ann"), msg); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzOpen(f *testing.F) {
	p := gateway(protect.SMIMEConfig{MaxMessageSize: 1 << 16, Templates: map[string]protect.Template{"cbc": {}, "gcm": {GCM: true}}})
	for _, template := range []string{"cbc", "gcm"} {
		f.Add(cmsOf(must(p.Seal(context.Background(), mailtest.Message(f, letter), template))))
	}
	const start = "\x30\x80\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x03\xa0\x80\x30\x80\x02\x01\x00"
	f.Add([]byte(start + strings.Repeat("\xa0\x80", 100)))
	f.Add([]byte(start + "\x31\x80\x30\x80\x02\x01\x02\x80\x07gateway\x30\x80\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x07\x30\x80\xa0\x80\x30\x00"))
	f.Fuzz(func(t *testing.T, cms []byte) {
		opened, err := p.Open(t.Context(), messageOf(t, cms))
		status, _ := errors.AsType[*envelope.Status](err)
		switch {
		case err == nil && opened.Body.Size() > 2*int64(len(cms)):
			t.Errorf("%d bytes became %d", len(cms), opened.Body.Size())
		case err != nil && !errors.Is(err, protect.ErrNotProtected) && (status == nil || !status.Permanent()):
			t.Errorf("the message would be retried for ever: %v", err)
		}
	})
}
