package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"os"

	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/envelope"
)

// protectConfig sets up encryption and prelicensing, which only work together.
type protectConfig struct {
	Keys []certificateConfig
	// Recipients and each template's Readers are files or directories of certificates.
	Recipients     []string
	Templates      map[string]templateConfig
	MaxMessageSize int64

	Decryption        *bool
	Mandatory         bool
	JournalDecryption bool
}

type templateConfig struct {
	Readers []string
	GCM     bool
}

func (g *gateway) addProtection(l *agentList, settings *protectConfig) {
	if settings == nil || l.err != nil {
		return
	}
	smime, err := g.cfg.smime(settings)
	if err != nil {
		l.err = fmt.Errorf("agents.protect: %w", err)
		return
	}
	if isOn(settings.Decryption) {
		addAgent(l, "protect", &protect.DecryptionConfig{Protector: smime, Mandatory: settings.Mandatory}, protect.NewDecryption)
	}
	addAgent(l, "protect", &protect.EncryptionConfig{Protector: smime}, protect.NewEncryption)
	addAgent(l, "protect", &protect.PrelicensingConfig{Protector: smime}, protect.NewPrelicensing)
	if settings.JournalDecryption {
		addAgent(l, "protect", &protect.JournalDecryptionConfig{Protector: smime}, protect.NewJournalDecryption)
	}
}

func (c *config) smime(settings *protectConfig) (_ *protect.SMIME, err error) {
	smime := protect.SMIMEConfig{MaxMessageSize: settings.MaxMessageSize, Templates: map[string]protect.Template{}}
	for _, files := range settings.Keys {
		key, err := c.certificate(files)
		if err != nil {
			return nil, err
		}
		smime.Keys = append(smime.Keys, key)
	}
	if smime.Recipients, err = c.certificates(settings.Recipients); err != nil {
		return nil, err
	}
	for name, template := range settings.Templates {
		readers, err := c.certificates(template.Readers)
		if err != nil {
			return nil, err
		}
		smime.Templates[name] = protect.Template{Readers: readers, GCM: template.GCM}
	}
	return protect.NewSMIME(smime)
}

func (c *config) certificates(paths []string) ([]*x509.Certificate, error) {
	placed := make([]string, len(paths))
	for i, path := range paths {
		placed[i] = c.file(path)
	}
	return protect.ReadCertificates(placed...)
}

// signerConfig sets up DKIM signing for one hop.
type signerConfig struct {
	dkim.SignerConfig
	Keys []struct {
		dkim.Key
		KeyFile string
	}
}

func (g *gateway) signing(settings *signerConfig, next envelope.Transport) (envelope.Transport, error) {
	if len(settings.Keys) == 0 {
		return nil, errors.New("it has no keys")
	}
	signing := settings.SignerConfig
	signing.OnEvent = g.record
	for _, key := range settings.Keys {
		pem, err := os.ReadFile(g.cfg.file(key.KeyFile))
		if err == nil {
			key.Signer, err = dkim.ParseKey(pem)
		}
		if err != nil {
			return nil, fmt.Errorf("key_file of %s: %w", key.Domain, err)
		}
		signing.Keys = append(signing.Keys, key.Key)
	}
	signer, err := dkim.NewSigner(signing)
	if err != nil {
		return nil, err
	}
	return signer.Wrap(next), nil
}
