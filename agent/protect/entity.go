package protect

import (
	"bytes"
	"crypto/x509"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

const maxEntityHeader = 256 << 10

func isContentField(f envelope.Field) bool { return strings.HasPrefix(foldASCII(f.Name()), "content-") }

// entityOf returns the share of msg that is encrypted (RFC 8551, 3.1).
func entityOf(msg *envelope.Message) (envelope.Body, error) {
	entity := msg.Clone()
	entity.Header.DeleteFunc(func(f envelope.Field) bool { return !isContentField(f) })
	var err error
	if !entity.Header.Has("Content-Type") { // mail programs show nothing without it
		err = entity.Header.Add("Content-Type", "text/plain")
	}
	return entity.Raw(), err
}

// assemble returns a message with the header of msg, and content that holders can open.
func assemble(msg *envelope.Message, authenticated bool, key []byte, holders []*x509.Certificate, content envelope.Body) (*envelope.Message, error) {
	data, err := writeEnvelopedData(authenticated, key, holders, content)
	if err != nil {
		return nil, err
	}
	kind := "enveloped-data"
	if authenticated {
		kind = "authEnveloped-data"
	}
	sealed := &envelope.Message{Header: msg.Header}
	sealed.Header.DeleteFunc(isContentField)
	err = agent.EditParts(sealed, func(root *agent.Part) error {
		return root.Replace("application/pkcs7-mime; smime-type="+kind+"; name=smime.p7m", "smime.p7m", data)
	})
	return sealed, err
}

// smimePart returns the root of a message that is labelled as S/MIME (RFC 8551, 3.10).
func smimePart(msg *envelope.Message) (*agent.Part, error) {
	if !strings.Contains(foldASCII(msg.Header.Get("Content-Type")), "application") {
		return nil, ErrNotProtected // most mail, whose body is then not read
	}
	root, err := agent.Parts(msg)
	if err != nil {
		return nil, err
	}
	kind := root.MediaType()
	if kind == "application/pkcs7-mime" || kind == "application/x-pkcs7-mime" ||
		kind == "application/octet-stream" && strings.HasSuffix(foldASCII(root.Filename()), ".p7m") {
		return root, nil
	}
	return nil, ErrNotProtected
}

// withEntity returns msg with a decrypted entity as its content. Of the entity's other
// fields only the subject counts, since no header firewall has seen them.
func withEntity(msg *envelope.Message, entity []byte) *envelope.Message {
	inner, body := splitEntity(entity)
	inner.DeleteFunc(func(f envelope.Field) bool { return !isContentField(f) && !f.Is("Subject") })
	outer, hasSubject := msg.Header, inner.Has("Subject")
	outer.DeleteFunc(func(f envelope.Field) bool { return isContentField(f) || hasSubject && f.Is("Subject") })
	fields := slices.AppendSeq(slices.Collect(outer.Fields()), inner.Fields())
	return &envelope.Message{Header: envelope.NewHeader(fields...), Body: envelope.NewBody(body)}
}

// splitEntity takes any bytes. What does not start with a header is all body, as when
// openssl has encrypted a plain file.
func splitEntity(entity []byte) (envelope.Header, []byte) {
	var block []byte
	offset := 0
	for line := range bytes.Lines(entity[:min(len(entity), maxEntityHeader)]) {
		offset += len(line)
		if text := bytes.TrimRight(line, "\r\n"); len(text) > 0 {
			block = append(append(block, text...), "\r\n"...)
			continue
		}
		header, err := envelope.ParseHeader(string(block))
		if err != nil {
			break
		}
		body := entity[offset:]
		if string(line) == "\n" && !strings.EqualFold(header.Get("Content-Transfer-Encoding"), "binary") {
			body = bytes.ReplaceAll(bytes.ReplaceAll(body, []byte("\r\n"), []byte("\n")), []byte("\n"), []byte("\r\n"))
		}
		return header, body
	}
	return envelope.Header{}, entity
}
