package protect

import (
	"bufio"
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// Object identifiers, as the contents of their DER.
const (
	arcPKCS          = "\x2a\x86\x48\x86\xf7\x0d\x01" // 1.2.840.113549.1
	oidData          = arcPKCS + "\x07\x01"
	oidEnveloped     = arcPKCS + "\x07\x03"
	oidAuthEnveloped = arcPKCS + "\x09\x10\x01\x17"
)

const maxRecipientInfos = 100_000

// An envelopedData is an EnvelopedData (RFC 5652, 6) or an AuthEnvelopedData (RFC 5083)
// that is being read.
type envelopedData struct {
	berReader
	authenticated bool
	infos         []recipientInfo
	contentAt     int64 // where all that follows the recipient infos starts
	cipher        contentCipher
}

func newEnvelopedData(r io.Reader) *envelopedData {
	return &envelopedData{berReader: berReader{in: bufio.NewReader(r)}}
}

// readHead reads up to the cipher text.
func (e *envelopedData) readHead() error {
	e.enter(tagSequence)
	kind := string(e.value(tagOID))
	if e.authenticated = kind == oidAuthEnveloped; e.err == nil && !e.authenticated && kind != oidEnveloped {
		return ErrNotProtected // signed or compressed
	}
	e.enter(tagExplicit)
	e.enter(tagSequence)
	e.value(tagInteger)
	if e.peek() == tagExplicit { // originatorInfo
		e.skip()
	}
	for e.enter(tagSet); e.peek() != 0; {
		if e.peek() != tagSequence { // a key agreement, or a password
			e.skip()
		} else if e.infos = append(e.infos, readRecipientInfo(&e.berReader)); len(e.infos) > maxRecipientInfos {
			e.fail(fmt.Errorf("%w: it has over %d recipient infos", errMalformed, maxRecipientInfos))
		}
	}
	e.leave()
	e.contentAt = e.offset
	e.enter(tagSequence)
	e.value(tagOID)
	if e.cipher = readCipher(&e.berReader); e.cipher.gcm != e.authenticated {
		e.fail(errMalformed)
	}
	return e.err
}

// readContent reads the cipher text, and its tag if it has one.
func (e *envelopedData) readContent(limit int64) (content, tag []byte, err error) {
	var out bytes.Buffer
	e.octets(&out, tagContext, limit)
	e.leave()
	if e.authenticated {
		if e.peek() == tagExplicit|1 {
			e.fail(fmt.Errorf("authenticated attributes are %w", errUnsupported))
		}
		tag = e.smallOctets(tagOctets)
	}
	return out.Bytes(), tag, e.err
}

// classify tells a fault of the message, which is permanent, from a failure to read it.
func classify(err error) error {
	switch {
	case errors.Is(err, io.EOF):
		return unreadable(fmt.Errorf("%w: it is cut short", errMalformed))
	case errors.Is(err, errMalformed), errors.Is(err, errUnsupported):
		return unreadable(err)
	}
	return err
}

func (e *envelopedData) infoFor(c *x509.Certificate) *recipientInfo {
	id := issuerAndSerial(c)
	for i, info := range e.infos {
		if bytes.Equal(info.issuerAndSerial, id) || len(info.keyID) > 0 && bytes.Equal(info.keyID, c.SubjectKeyId) {
			return &e.infos[i]
		}
	}
	return nil
}

// writeEnvelopedData puts a recipient info for each holder before content, which is all
// that follows them.
func writeEnvelopedData(authenticated bool, key []byte, holders []*x509.Certificate, content envelope.Body) (envelope.Body, error) {
	var infos [][]byte
	seen := map[string]bool{}
	for _, c := range holders {
		if seen[string(c.Raw)] {
			continue
		}
		info, err := writeRecipientInfo(c, key)
		if err != nil {
			return envelope.Body{}, err
		}
		infos, seen[string(c.Raw)] = append(infos, info), true
	}
	slices.SortFunc(infos, bytes.Compare) // X.690, 11.6
	kind := oidEnveloped
	if authenticated {
		kind = oidAuthEnveloped
	}
	more := content.Size()
	head := derStart(tagSequence, more, der(tagOID, []byte(kind)),
		derStart(tagExplicit, more,
			derStart(tagSequence, more, der(tagInteger, []byte{0}), der(tagSet, infos...))))
	return envelope.JoinBodies(envelope.NewBody(head), content), nil
}
