package journal

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"mime/quotedprintable"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

func (j *journal) compose(rec *record, mailboxes []envelope.Address) (*envelope.Envelope, *envelope.Message, error) {
	env := &envelope.Envelope{Sender: j.FailuresTo, NeverExpire: true}
	env.SetProperty(propertyReport, "true")
	to := make([]string, len(mailboxes))
	for i, mailbox := range mailboxes {
		env.Recipients, to[i] = append(env.Recipients, envelope.Recipient{Address: mailbox}), "<"+string(mailbox)+">"
	}

	// A boundary made from the hash of both parts cannot occur in either.
	text, original := rec.textPart(), rec.message.Raw()
	hash, bits := sha256.New(), &eightBitFinder{}
	hash.Write(text)
	if _, err := original.WriteTo(io.MultiWriter(hash, bits)); err != nil {
		return nil, nil, err
	}
	boundary, encoding := fmt.Sprintf("=_journal_%x", hash.Sum(nil)[:16]), "7bit"
	if rec.envelope.Body == envelope.BodyBinaryMIME {
		env.Body, encoding = envelope.BodyBinaryMIME, "binary"
	} else if bits.found {
		env.Body, encoding = envelope.Body8BitMIME, "8bit"
	}
	msg := &envelope.Message{Body: envelope.JoinBodies(
		envelope.NewBody(fmt.Appendf(nil, "--%s\r\n%s\r\n--%[1]s\r\nContent-Type: message/rfc822\r\nContent-Transfer-Encoding: %[3]s\r\n\r\n", boundary, text, encoding)),
		original,
		envelope.NewBody([]byte("\r\n--"+boundary+"--\r\n")),
	)}
	h := &msg.Header
	return env, msg, errors.Join(
		h.Add("From", "Journal <"+string(j.From)+">"),
		h.Add("To", strings.Join(to, ", ")),
		h.SetText("Subject", oneLine(rec.message.Header.Text("Subject"))),
		h.Add("Date", j.Now().Format(time.RFC1123Z)),
		h.Add("Message-ID", "<"+j.NewID()+"@"+j.From.Domain()+">"),
		h.Add("Auto-Submitted", "auto-generated"), // RFC 3834, 5
		h.Add("X-MS-Exchange-Organization-Journal-Report", ""),
		h.Add("X-MS-Journal-Report", ""),
		h.Add("MIME-Version", "1.0"),
		h.Add("Content-Type", `multipart/mixed; boundary="`+boundary+`"`),
		h.Add("Content-Transfer-Encoding", encoding),
	)
}

// lines returns the text of the report, in Exchange's layout.
func (r *record) lines() []string {
	lines := []string{"Sender: " + string(cmp.Or(r.responsible(), "<>"))}
	if len(r.authors) > 0 && !contains(r.authors[:1], r.responsible()) {
		lines = append(lines, "On-Behalf-Of: "+string(r.authors[0]))
	}
	lines = append(lines,
		"Subject: "+oneLine(r.message.Header.Text("Subject")),
		"Message-ID: "+oneLine(r.message.Header.Get("Message-ID")))
	for _, label := range []string{"To", "Cc", "Bcc", "Recipient"} {
		for _, to := range r.recipients {
			if to.label == label {
				lines = append(lines, to.line())
			}
		}
	}
	return lines
}

func (r recipient) line() string {
	line := r.label + ": " + string(r.address)
	switch r.How {
	case agent.Expanded:
		return line + ", Expanded: " + string(r.Given)
	case agent.Forwarded, agent.Redirected:
		return line + ", Forwarded: " + string(r.Via)
	}
	return line
}

// textPart returns the report's first part, with its header. It is encoded only if it
// has to be, since archives read it line by line.
func (r *record) textPart() []byte {
	const maxLine = 998 // RFC 5322, 2.1.1
	lines := r.lines()
	text := strings.Join(lines, "\r\n") + "\r\n"
	if !slices.ContainsFunc(lines, func(line string) bool { return len(line) > maxLine || utf8.RuneCountInString(line) < len(line) }) {
		return []byte("Content-Type: text/plain; charset=us-ascii\r\n\r\n" + text)
	}
	part := bytes.NewBufferString("Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n")
	w := quotedprintable.NewWriter(part)
	_, _ = io.WriteString(w, text) // a Buffer cannot fail
	_ = w.Close()
	return part.Bytes()
}

// oneLine keeps a sender's text from passing for another line of the report.
func oneLine(text string) string {
	const maxLength = 4000
	return strings.Map(func(r rune) rune {
		if unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) {
			return ' '
		}
		return r
	}, text[:min(len(text), maxLength)])
}

type eightBitFinder struct{ found bool }

func (f *eightBitFinder) Write(p []byte) (int, error) {
	f.found = f.found || slices.ContainsFunc(p, func(c byte) bool { return c >= utf8.RuneSelf })
	return len(p), nil
}
