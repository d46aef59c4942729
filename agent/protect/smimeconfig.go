package protect

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// SMIMEConfig holds the settings of an [SMIME]. Only Keys must be set. Every certificate
// needs an RSA key of at least 2,048 bits, and is trusted as given: no chain or
// revocation list is checked.
type SMIMEConfig struct {
	// Keys are the gateway's own, as [tls.LoadX509KeyPair] reads them. Mail is sealed to
	// the first, and opened with any, so list a retired key after its successor.
	Keys []tls.Certificate
	// Recipients are matched by the addresses in them, in any letter case. A recipient
	// gets a licence for each of its certificates that is valid at the time. Those of
	// authorities, which often come in the same files, are ignored.
	Recipients []*x509.Certificate
	// Lookup, if set, finds the certificates of a recipient who has no valid one in
	// Recipients. It returns none if there are none; an error defers the mail.
	Lookup func(ctx context.Context, address envelope.Address) ([]*x509.Certificate, error)
	// Templates are those that rules may name; mail for any other is deferred. If there
	// are none, every name stands for the zero Template.
	Templates map[string]Template
	// MaxMessageSize limits the content that is sealed or opened, which is held in
	// memory. The default is 32 MiB; negative means no limit.
	MaxMessageSize int64
	// Now is the clock for the recipients' certificates. The default is time.Now.
	Now func() time.Time
}

// A Template says how mail is sealed.
type Template struct {
	// Readers can open all of it, as an archive may need to. Every recipient can see
	// that they can.
	Readers []*x509.Certificate
	// GCM uses AES-256-GCM, which detects tampering, and which many mail programs cannot
	// read. The default is AES-256-CBC.
	GCM bool
}

// An ownKey is one of the gateway's.
type ownKey struct {
	certificate *x509.Certificate
	decrypter   crypto.Decrypter
}

// NewSMIME checks the settings and returns a [Protector] for S/MIME.
func NewSMIME(config SMIMEConfig) (*SMIME, error) {
	s := &SMIME{
		recipients: map[string][]*x509.Certificate{}, templates: map[string]Template{},
		lookup: config.Lookup, now: config.Now, maxSize: cmp.Or(config.MaxMessageSize, 32<<20),
	}
	if s.now == nil {
		s.now = time.Now
	}
	if s.maxSize < 0 {
		s.maxSize = math.MaxInt / 2
	}
	if err := cmp.Or(s.addKeys(config.Keys), s.addRecipients(config.Recipients), s.addTemplates(config.Templates)); err != nil {
		return nil, fmt.Errorf("smime: %w", err)
	}
	return s, nil
}

func (s *SMIME) addKeys(pairs []tls.Certificate) error {
	if len(pairs) == 0 {
		return errors.New("the setting Keys is empty: give the gateway's certificate and private key")
	}
	for i, pair := range pairs {
		key, err := newOwnKey(pair)
		if err != nil {
			return fmt.Errorf("key %d of Keys: %w", i+1, err)
		}
		s.keys = append(s.keys, key)
	}
	return nil
}

func newOwnKey(pair tls.Certificate) (ownKey, error) {
	if len(pair.Certificate) == 0 {
		return ownKey{}, errors.New("it has no certificate")
	}
	certificate, err := x509.ParseCertificate(pair.Certificate[0])
	if err == nil {
		err = checkEncrypts(certificate)
	}
	if err != nil {
		return ownKey{}, err
	}
	decrypter, ok := pair.PrivateKey.(crypto.Decrypter)
	if !ok || !certificate.PublicKey.(*rsa.PublicKey).Equal(decrypter.Public()) {
		return ownKey{}, fmt.Errorf("the private key is not that of the certificate of %q", certificate.Subject)
	}
	return ownKey{certificate, decrypter}, nil
}

func (s *SMIME) addRecipients(certificates []*x509.Certificate) error {
	for _, c := range certificates {
		err := checkEncrypts(c)
		switch {
		case c != nil && c.IsCA && (err != nil || len(addressesOf(c)) == 0):
			continue // a self-signed certificate of a person often claims to be an authority's
		case err != nil:
			return fmt.Errorf("in Recipients, %w", err)
		case len(addressesOf(c)) == 0:
			return fmt.Errorf("in Recipients, the certificate of %q has no mail address: supply it through Lookup", c.Subject)
		}
		for _, address := range addressesOf(c) {
			s.recipients[address] = append(s.recipients[address], c)
		}
	}
	return nil
}

func (s *SMIME) addTemplates(templates map[string]Template) error {
	for _, name := range slices.Sorted(maps.Keys(templates)) {
		template := templates[name]
		for _, c := range template.Readers {
			if err := checkEncrypts(c); err != nil {
				return fmt.Errorf("in the Readers of template %q, %w", name, err)
			}
		}
		template.Readers = slices.Clone(template.Readers)
		s.templates[name] = template
	}
	return nil
}
