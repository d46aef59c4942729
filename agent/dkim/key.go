package dkim

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
)

// A Key signs for one domain.
type Key struct {
	// Domain is that of the From address, in ASCII.
	Domain string
	// Selector names the key in the DNS, at Selector._domainkey.Domain.
	Selector string
	// Signer is an Ed25519 key, or an RSA key of 1,024 to 4,096 bits (RFC 8301, 3.2). Use
	// 2,048. [ParseKey] reads one.
	Signer crypto.Signer
	// Subdomains also signs for the domains below Domain that have no key of their own.
	Subdomains bool
}

// ParseKey reads a private key from PEM, in the form of PKCS #8 or PKCS #1.
func ParseKey(data []byte) (crypto.Signer, error) {
	for block, rest := pem.Decode(bytes.TrimPrefix(data, []byte("\ufeff"))); block != nil; block, rest = pem.Decode(rest) {
		var key any
		var err error
		switch {
		case block.Type == "ENCRYPTED PRIVATE KEY" || block.Headers["DEK-Info"] != "":
			return nil, errors.New("the private key has a pass phrase: remove it with openssl pkey")
		case block.Type == "RSA PRIVATE KEY":
			key, err = x509.ParsePKCS1PrivateKey(block.Bytes)
		case block.Type == "PRIVATE KEY":
			key, err = x509.ParsePKCS8PrivateKey(block.Bytes)
		default:
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("read the private key: %w", err)
		}
		signer, _ := key.(crypto.Signer)
		if _, err := (Key{Signer: signer}).Record(); err != nil {
			return nil, err
		}
		return signer, nil
	}
	return nil, errors.New("no PEM block is a PRIVATE KEY or an RSA PRIVATE KEY")
}

// Record returns the text of the TXT record that publishes the key. A zone file needs it
// cut into strings of at most 255 bytes.
func (k Key) Record() (string, error) {
	const minBits, maxBits = 1024, 4096
	if k.Signer == nil {
		return "", errors.New("there is no RSA or Ed25519 private key")
	}
	if private, ok := k.Signer.(ed25519.PrivateKey); ok && len(private) != ed25519.PrivateKeySize {
		return "", fmt.Errorf("the Ed25519 key has %d bytes, not %d", len(private), ed25519.PrivateKeySize)
	}
	switch public := k.Signer.Public().(type) {
	case ed25519.PublicKey:
		return "v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(public), nil
	case *rsa.PublicKey:
		if bits := public.N.BitLen(); bits < minBits || bits > maxBits {
			return "", fmt.Errorf("the RSA key has %d bits, and verifiers take %d to %d", bits, minBits, maxBits)
		}
		der, err := x509.MarshalPKIXPublicKey(public)
		return "v=DKIM1; k=rsa; p=" + base64.StdEncoding.EncodeToString(der), err
	}
	return "", errors.New("the key is neither RSA nor Ed25519")
}

func (k Key) check() error {
	switch {
	case !isDNSName(k.Domain):
		return fmt.Errorf("the Domain %.300q is not a domain name in ASCII", k.Domain)
	case !isDNSName(k.Selector) || !isDNSName(k.name()):
		return fmt.Errorf("the Selector %.300q cannot be part of a domain name", k.Selector)
	}
	_, err := k.Record()
	return err
}

func (k Key) name() string { return k.Selector + "._domainkey." + k.Domain }

func isDNSName(name string) bool {
	const maxName, maxLabel = 253, 63
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > maxLabel || !consistsOf(label, "-_") {
			return false
		}
	}
	return len(name) <= maxName
}

// consistsOf reports whether s has only ASCII letters, digits and the given others.
func consistsOf(s, others string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune(others, r)
	})
}
