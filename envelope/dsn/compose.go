package dsn

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/product"
)

// A draft is one report in the making.
type draft struct {
	hostname, id    string
	from            envelope.Address
	now             time.Time
	maxOriginalSize int64

	env      *envelope.Envelope
	msg      *envelope.Message
	outcomes []Outcome
	wording  wording
}

// compose lays out the three parts of RFC 6522, 3.
func (d *draft) compose() (report *envelope.Message, eightBit bool, err error) {
	originalType, original := d.original()

	// A boundary made from the original's hash cannot occur in it, even when ids can be guessed.
	hash, bits := sha256.New(), &highBitFinder{}
	if _, err := original.WriteTo(io.MultiWriter(hash, bits)); err != nil {
		return nil, false, err
	}
	hash.Write([]byte(d.id))
	boundary := fmt.Sprintf("=_report_%x", hash.Sum(nil)[:16])

	var parts bytes.Buffer
	fmt.Fprintf(&parts, "--%s\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n", boundary)
	parts.Write(d.explanation())
	fmt.Fprintf(&parts, "\r\n--%s\r\nContent-Type: message/delivery-status\r\n\r\n", boundary)
	if err := d.writeStatus(&parts); err != nil {
		return nil, false, err
	}
	fmt.Fprintf(&parts, "\r\n--%s\r\nContent-Type: %s\r\n", boundary, originalType)
	if bits.found {
		parts.WriteString("Content-Transfer-Encoding: 8bit\r\n")
	}
	parts.WriteString("\r\n")

	header, err := d.header(boundary, bits.found)
	closing := envelope.NewBody([]byte("\r\n--" + boundary + "--\r\n"))
	body := envelope.JoinBodies(envelope.NewBody(parts.Bytes()), original, closing)
	return &envelope.Message{Header: header, Body: body}, bits.found, err
}

// original returns as much of the message as goes back. Only a failure returns
// the body (RFC 3461, 6.2).
func (d *draft) original() (mediaType string, content envelope.Body) {
	original := d.msg.Clone()
	original.Header.DeleteFunc(func(f envelope.Field) bool {
		return firewall.IsBlind(f) || firewall.IsOrganization(f) || firewall.IsRouting(f)
	})
	fits := d.maxOriginalSize < 0 || original.Size() <= d.maxOriginalSize
	if d.wording.notify == envelope.NotifyFailure && d.env.Return != envelope.ReturnHeaders && fits {
		return "message/rfc822", original.Raw()
	}
	return "text/rfc822-headers", envelope.NewBody([]byte(original.Header.String()))
}

func (d *draft) header(boundary string, eightBit bool) (envelope.Header, error) {
	const maxSubject, maxMessageID = 200, 900
	subject := d.wording.subject + ": " + cmp.Or(oneLine(d.msg.Header.Text("Subject"), maxSubject), "(no subject)")
	var b fieldList
	b.add("From", "Mail Delivery System <"+string(d.from)+">")
	b.add("To", "<"+string(d.env.Sender)+">")
	b.add("Subject", charset.EncodeHeader(subject))
	b.add("Date", product.Date(d.now))
	b.add("Message-Id", "<"+d.id+"@"+d.hostname+">")
	if id := d.msg.Header.Get("Message-Id"); strings.HasPrefix(id, "<") && id == asciiLine(id, maxMessageID) {
		b.add("In-Reply-To", id)
		b.add("References", id)
	}
	b.add("Auto-Submitted", "auto-replied") // RFC 3834, 5
	b.add("MIME-Version", "1.0")
	b.add("Content-Type", `multipart/report; report-type=delivery-status; boundary="`+boundary+`"`)
	if eightBit {
		b.add("Content-Transfer-Encoding", "8bit")
	}
	return envelope.NewHeader(b.fields...), b.err
}

// A fieldList collects fields, and keeps the first error.
type fieldList struct {
	fields []envelope.Field
	err    error
}

func (l *fieldList) add(name, value string) {
	f, err := envelope.NewField(name, value)
	l.fields, l.err = append(l.fields, f), cmp.Or(l.err, err)
}

type highBitFinder struct{ found bool }

func (f *highBitFinder) Write(p []byte) (int, error) {
	f.found = f.found || !charset.IsASCII(p)
	return len(p), nil
}
