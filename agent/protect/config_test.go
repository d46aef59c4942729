package protect_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestBadSettings(t *testing.T) {
	keys, mismatched := []tls.Certificate{identity("gateway")}, identity("ann")
	mismatched.PrivateKey = keys[0].PrivateKey
	with := func(change func(*x509.Certificate)) []*x509.Certificate {
		return []*x509.Certificate{identity("bob", change).Leaf}
	}
	forWeb := with(func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth} })
	for want, config := range map[string]protect.SMIMEConfig{
		"Keys is empty":                  {},
		"key 1 of Keys: it has no":       {Keys: []tls.Certificate{{}}},
		"key 2 of Keys: the private key": {Keys: append(keys, mismatched)},
		"lacks emailProtection":          {Keys: keys, Recipients: forWeb},
		"has no mail address":            {Keys: keys, Recipients: with(func(c *x509.Certificate) { c.EmailAddresses = nil })},
		`Readers of template "x"`:        {Keys: keys, Templates: map[string]protect.Template{"x": {Readers: []*x509.Certificate{nil}}}},
	} {
		_, err := protect.NewSMIME(config)
		wantError(t, err, want)
	}
	authority := with(func(c *x509.Certificate) {
		c.BasicConstraintsValid, c.IsCA, c.KeyUsage = true, true, x509.KeyUsageCertSign
	})
	must(protect.NewSMIME(protect.SMIMEConfig{Keys: keys, Recipients: authority}))

	_, err := protect.NewEncryption(protect.EncryptionConfig{Protector: (*protect.SMIME)(nil)})
	wantError(t, err, "encryption: Protector is not set")
}

func TestReadCertificates(t *testing.T) {
	dir := t.TempDir()
	write := func(name, content string) string {
		mailtest.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		return filepath.Join(dir, name)
	}
	text := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: identity("ann").Leaf.Raw}))
	write("two.pem", "\ufeff"+mailtest.CRLF(text+text))
	write("one.CER", string(identity("bob").Leaf.Raw))
	notes := write("notes.txt", "no certificate")
	if got := must(protect.ReadCertificates(dir, pemFile(t, identity("eve")))); len(got) != 4 {
		t.Errorf("read %d certificates", len(got))
	}
	for _, path := range []string{notes, write("empty", ""), write("cut", text+strings.Replace(text, "M", "!", 1)), filepath.Join(dir, "missing")} {
		_, err := protect.ReadCertificates(path)
		wantError(t, err, path)
	}
}
