package protect

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	_ "crypto/sha1" // the default hash of OAEP
	_ "crypto/sha512"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
)

const (
	oidRSA  = arcPKCS + "\x01\x01"
	oidOAEP = arcPKCS + "\x01\x07"
	arcNIST = "\x60\x86\x48\x01\x65\x03\x04" // 2.16.840.1.101.3.4
	oidSHA1 = "\x2b\x0e\x03\x02\x1a"
)

var errUnsupported = errors.New("not supported")

// A recipientInfo is a KeyTransRecipientInfo (RFC 5652, 6.2.1).
type recipientInfo struct {
	issuerAndSerial, keyID []byte // one of them names the certificate
	algorithm              string
	oaep                   rsa.OAEPOptions
	wrappedKey             []byte
}

func issuerAndSerial(c *x509.Certificate) []byte {
	serial, _ := asn1.Marshal(c.SerialNumber) // a parsed certificate has one
	return slices.Concat(c.RawIssuer, serial)
}

func writeRecipientInfo(c *x509.Certificate, key []byte) ([]byte, error) {
	//nolint:staticcheck // PKCS #1 v1.5 is the one padding that every mail program reads (RFC 8551, 2.3).
	wrapped, err := rsa.EncryptPKCS1v15(rand.Reader, c.PublicKey.(*rsa.PublicKey), key)
	if err != nil {
		return nil, fmt.Errorf("encrypt to the certificate of %q: %w", c.Subject, err)
	}
	return der(tagSequence,
		der(tagInteger, []byte{0}),
		der(tagSequence, issuerAndSerial(c)),
		der(tagSequence, der(tagOID, []byte(oidRSA)), der(tagNull)),
		der(tagOctets, wrapped)), nil
}

func readRecipientInfo(r *berReader) (info recipientInfo) {
	r.enter(tagSequence)
	r.value(tagInteger)
	if r.peek() == tagSequence {
		r.enter(tagSequence)
		info.issuerAndSerial = append(der(tagSequence, r.value(tagSequence)), der(tagInteger, r.value(tagInteger))...)
		r.leave()
	} else {
		info.keyID = r.smallOctets(tagContext)
	}
	r.enter(tagSequence)
	if info.algorithm = string(r.value(tagOID)); info.algorithm == oidOAEP {
		info.oaep = readOAEP(r)
	}
	r.leave()
	info.wrappedKey = r.smallOctets(tagOctets)
	r.leave()
	return info
}

// readOAEP reads RSAES-OAEP-params (RFC 3560, 3). An unknown hash is left as zero.
func readOAEP(r *berReader) rsa.OAEPOptions {
	options := rsa.OAEPOptions{Hash: crypto.SHA1, MGFHash: crypto.SHA1}
	if r.peek() != tagSequence {
		return options
	}
	for r.enter(tagSequence); r.peek() != 0; {
		field := r.peek()
		r.enter(field)
		if field == tagExplicit {
			options.Hash = readHash(r)
		} else {
			r.enter(tagSequence)
			if r.value(tagOID); field == tagExplicit|1 {
				options.MGFHash = readHash(r)
			} else {
				options.Label = r.smallOctets(tagOctets)
			}
			r.leave()
		}
		r.leave()
	}
	r.leave()
	return options
}

func readHash(r *berReader) crypto.Hash {
	r.enter(tagSequence)
	defer r.leave()
	return map[string]crypto.Hash{
		oidSHA1: crypto.SHA1, arcNIST + "\x02\x04": crypto.SHA224, arcNIST + "\x02\x01": crypto.SHA256,
		arcNIST + "\x02\x02": crypto.SHA384, arcNIST + "\x02\x03": crypto.SHA512,
	}[string(r.value(tagOID))]
}

// unwrap returns the content key. For a badly padded one it returns a random key, so that
// a sender learns nothing of the padding (RFC 3218, 2.3.2).
func (info *recipientInfo) unwrap(private crypto.Decrypter, size int) ([]byte, error) {
	var options crypto.DecrypterOpts
	switch {
	case info.algorithm == oidRSA:
		options = &rsa.PKCS1v15DecryptOptions{SessionKeyLen: size} //nolint:staticcheck // Senders use it, and this is its safe form.
	case info.algorithm == oidOAEP && info.oaep.Hash != 0 && info.oaep.MGFHash != 0:
		options = &info.oaep
	default:
		return nil, unreadable(fmt.Errorf("its key transport algorithm is %w", errUnsupported))
	}
	if len(info.wrappedKey) > private.Public().(*rsa.PublicKey).Size() {
		return nil, unreadable(errMalformed)
	}
	key, err := private.Decrypt(rand.Reader, info.wrappedKey, options)
	if _, inMemory := private.(*rsa.PrivateKey); err != nil && !inMemory && !errors.Is(err, rsa.ErrDecryption) {
		return nil, fmt.Errorf("use the gateway's key: %w", err) // its device may be down
	}
	if err != nil || len(key) != size {
		return randomBytes(size), nil
	}
	return key, nil
}

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.Read(data) // it never fails
	return data
}
