package protect_test

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const (
	secret = "the merger closes on Friday"
	letter = "From: app@example.com\nTo: ann@example.com\nSubject: Plans\n\n" + secret + "\n"
)

// rsaKeys are made once, as each takes a while.
var rsaKeys = sync.OnceValue(func() (keys [3]*rsa.PrivateKey) {
	for i := range keys {
		keys[i] = must(rsa.GenerateKey(rand.Reader, 2048))
	}
	return keys
})

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// identity returns the certificate of name@example.com. The gateway and Ann have keys of
// their own, and the others share one.
func identity(name string, changes ...func(*x509.Certificate)) tls.Certificate {
	key := rsaKeys()[slices.Index([]string{"gateway", "ann"}, name)+1]
	template := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes([]byte("\xff" + name)), SubjectKeyId: []byte(name),
		Subject: pkix.Name{CommonName: "certificate of " + name}, EmailAddresses: []string{name + "@example.com"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour), KeyUsage: x509.KeyUsageKeyEncipherment,
	}
	for _, change := range changes {
		change(template)
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))}
}

func certificates(names ...string) (list []*x509.Certificate) {
	for _, name := range names {
		list = append(list, identity(name).Leaf)
	}
	return list
}

// gateway completes config with the gateway's key and the certificates of three people.
func gateway(config protect.SMIMEConfig) *protect.SMIME {
	config.Keys = append(config.Keys, identity("gateway"))
	config.Recipients = append(config.Recipients, certificates("ann", "bob", "eve")...)
	return must(protect.NewSMIME(config))
}

// protection returns a rule that marks all mail, the four agents, and the others.
func protection(p protect.Protector, others ...agent.Agent) []agent.Agent {
	return append([]agent.Agent{
		must(rules.New(rules.Config{Rules: []rules.Rule{{Name: "all", Then: rules.Actions{Protect: "secret"}}}})),
		must(protect.NewDecryption(protect.DecryptionConfig{Protector: p})),
		must(protect.NewEncryption(protect.EncryptionConfig{Protector: p})),
		must(protect.NewPrelicensing(protect.PrelicensingConfig{Protector: p})),
		must(protect.NewJournalDecryption(protect.JournalDecryptionConfig{Protector: p})),
	}, others...)
}

func pipelineOf(agents []agent.Agent) *agent.Pipeline {
	return must(agent.NewPipeline(agent.Config{Agents: agents}))
}

// process returns the result for each recipient, by local part.
func process(t *testing.T, p *agent.Pipeline, env *envelope.Envelope, msg *envelope.Message) map[string]agent.Result {
	t.Helper()
	results, err := p.Process(t.Context(), env, msg)
	mailtest.Must(t, err)
	each := map[string]agent.Result{}
	for _, r := range results {
		for _, address := range r.Envelope.Addresses() {
			each[address.Local()] = r
		}
	}
	return each
}

func to(names ...string) *envelope.Envelope {
	env := mailtest.Envelope("app@example.com")
	for _, name := range names {
		env.Recipients = append(env.Recipients, envelope.Recipient{Address: envelope.Address(name + "@example.com")})
	}
	return env
}

// cmsOf returns the decoded content of an S/MIME message.
func cmsOf(msg *envelope.Message) []byte {
	return must(io.ReadAll(must(agent.Parts(msg)).Open()))
}

// messageOf is the reverse of cmsOf.
func messageOf(t testing.TB, cms []byte) *envelope.Message {
	msg := mailtest.Message(t, "From: app@example.com\nTo: ann@example.com\nContent-Type: application/pkcs7-mime\nContent-Transfer-Encoding: binary\n\n")
	msg.Body = envelope.NewBody(cms)
	return msg
}

// wantHolders fails unless msg is encrypted, names just these certificates, and opens with each.
func wantHolders(t *testing.T, msg *envelope.Message, names ...string) {
	t.Helper()
	if msg == nil {
		t.Fatalf("there is no message for %q", names)
	}
	cms := cmsOf(msg)
	if n := bytes.Count(cms, []byte("certificate of ")); n != len(names) || bytes.Contains(cms, []byte(secret)) {
		t.Fatalf("the message names %d certificates, want those of %q and no clear text", n, names)
	}
	for _, name := range names {
		reader := must(protect.NewSMIME(protect.SMIMEConfig{Keys: []tls.Certificate{identity(name)}}))
		opened, err := reader.Open(t.Context(), msg)
		if err != nil || !strings.Contains(mailtest.Text(t, opened), secret) {
			t.Errorf("%s cannot read the message: %v", name, err)
		}
	}
}

// pemFile writes a certificate and its key into one file.
func pemFile(t testing.TB, id tls.Certificate) string {
	path := filepath.Join(t.TempDir(), "identity.pem")
	mailtest.Must(t, os.WriteFile(path, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: id.Certificate[0]}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(id.PrivateKey))})...), 0o600))
	return path
}

func opensslCMS(t *testing.T, input string, arguments ...string) string {
	t.Helper()
	var out, complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), mailtest.Require(t, "openssl"), append([]string{"cms"}, arguments...)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &complaints
	if err := cmd.Run(); err != nil {
		t.Fatalf("openssl cms %s: %v: %s", arguments, err, &complaints)
	}
	return out.String()
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}
