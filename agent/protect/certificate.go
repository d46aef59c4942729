package protect

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// ReadCertificates reads X.509 certificates from PEM or DER files. A path that is a
// directory stands for the .pem, .crt, .cer and .der files in it.
func ReadCertificates(paths ...string) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for _, path := range paths {
		files, err := certificateFiles(path)
		if err != nil {
			return nil, fmt.Errorf("read certificates: %w", err)
		}
		for _, file := range files {
			certificates, err := readCertificateFile(file)
			if err != nil {
				return nil, fmt.Errorf("read certificates from %s: %w", file, err)
			}
			all = append(all, certificates...)
		}
	}
	return all, nil
}

func certificateFiles(path string) (files []string, err error) {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return []string{path}, err
	}
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		extension := strings.ToLower(filepath.Ext(entry.Name()))
		if !entry.IsDir() && !strings.HasPrefix(entry.Name(), ".") && slices.Contains([]string{".pem", ".crt", ".cer", ".der"}, extension) {
			files = append(files, filepath.Join(path, entry.Name()))
		}
	}
	return files, err
}

func readCertificateFile(path string) ([]*x509.Certificate, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text := strings.TrimPrefix(string(data), "\ufeff")
	if begun := strings.Count(text, "-----BEGIN CERTIFICATE-----"); begun > 0 {
		data = nil
		for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
			if block.Type == "CERTIFICATE" {
				data, begun = append(data, block.Bytes...), begun-1
			}
		}
		if begun > 0 { // pem.Decode passes over these
			return nil, errors.New("a CERTIFICATE block is damaged")
		}
	}
	certificates, err := x509.ParseCertificates(data)
	if err != nil {
		return nil, fmt.Errorf("it is not a certificate in PEM or DER: %w", err)
	} else if len(certificates) == 0 {
		return nil, errors.New("it is empty")
	}
	return certificates, nil
}

// checkEncrypts returns why mail cannot be encrypted to a certificate (RFC 8550, 4.4).
func checkEncrypts(c *x509.Certificate) error {
	const minBits = 2048
	if c == nil {
		return errors.New("a certificate is nil")
	}
	forMail := func(u x509.ExtKeyUsage) bool { return u == x509.ExtKeyUsageEmailProtection || u == x509.ExtKeyUsageAny }
	var fault string
	switch key, isRSA := c.PublicKey.(*rsa.PublicKey); {
	case !isRSA:
		fault = "its key is not RSA"
	case key.N.BitLen() < minBits:
		fault = fmt.Sprintf("its key has under %d bits", minBits)
	case c.KeyUsage != 0 && c.KeyUsage&x509.KeyUsageKeyEncipherment == 0:
		fault = "its key usage lacks keyEncipherment"
	case len(c.ExtKeyUsage)+len(c.UnknownExtKeyUsage) > 0 && !slices.ContainsFunc(c.ExtKeyUsage, forMail):
		fault = "its extended key usage lacks emailProtection"
	default:
		return nil
	}
	return fmt.Errorf("the certificate of %q cannot be encrypted to: %s", c.Subject, fault)
}

// addressesOf returns the addresses that a certificate is for, in lower case (RFC 8550, 3).
func addressesOf(c *x509.Certificate) []string {
	addresses := slices.Clone(c.EmailAddresses)
	for _, name := range c.Subject.Names {
		if address, ok := name.Value.(string); ok && name.Type.Equal(asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}) {
			addresses = append(addresses, address)
		}
	}
	for i := range addresses {
		addresses[i] = foldASCII(addresses[i])
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// foldASCII leaves other letters alone, as the Kelvin sign would otherwise pass for a k.
func foldASCII(s string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, s)
}
