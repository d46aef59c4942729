package smtp

import (
	"bytes"
	"errors"
	"fmt"
	"time"
)

const chunkSize = 32 << 10

// writeMessage sends the content and the end of data, in one write if it is small.
// After any failure the dot is missing, so the server keeps nothing.
func (t *transaction) writeMessage() error {
	msg := t.content.Message
	for f := range msg.Header.Fields() {
		if f.Raw()[0] == '.' { // a field's other lines start with white space
			t.out = append(t.out, '.')
		}
		t.out = append(t.out, f.Raw()...)
	}
	t.out = append(t.out, "\r\n"...)
	size := msg.Body.Size()
	if want := int(min(size, chunkSize)); want > len(t.chunk) {
		t.chunk = make([]byte, min(2*want, chunkSize))
	}
	stuffer := dotStuffer{last: '\n'}
	for offset := int64(0); offset < size; {
		chunk := t.chunk[:min(int64(len(t.chunk)), size-offset)]
		_, err := msg.Body.ReadAt(chunk, offset)
		if offset += int64(len(chunk)); err == nil {
			t.out, err = stuffer.append(t.out, chunk, offset == size)
		}
		if err != nil {
			t.final = true
			return fmt.Errorf("smtp: %w", err)
		}
		if offset < size {
			if err := t.flush(); err != nil {
				return t.cutShort(err)
			}
		}
	}
	if stuffer.last != '\n' {
		t.out = append(t.out, "\r\n"...)
	}
	t.out = append(t.out, ".\r\n"...)
	t.final = true // even a write that fails may have delivered the dot
	if err := t.flush(); err != nil {
		return t.breakdown(err)
	}
	return nil
}

// cutShort explains a write that failed before the end of data. A server that has had
// enough of a message often says why, and hangs up without reading the rest.
func (t *transaction) cutShort(cause error) error {
	if r, err := t.read(time.Second); err == nil && r.code >= 400 {
		err = t.refuseAccepted(r)
		if t.broken = true; err != nil || len(t.pending) == 0 {
			return err
		}
	}
	return t.breakdown(cause)
}

var errBodyChanged = errors.New("the body changed while it was being sent")

// A dotStuffer doubles the dot that starts a line (RFC 5321, 4.5.2).
type dotStuffer struct {
	last byte
}

// append checks the line ends again, as a file can be rewritten under its reader,
// and a bare one could end the data early at a lenient server.
func (s *dotStuffer) append(out, chunk []byte, atEnd bool) ([]byte, error) {
	for line := range bytes.Lines(chunk) {
		if s.last == '\r' {
			out = append(out, '\r')
		}
		text, ended := bytes.CutSuffix(line, []byte("\n"))
		text, endsInCR := bytes.CutSuffix(text, []byte("\r"))
		if s.last == '\r' && line[0] != '\n' || s.last != '\r' && ended && !endsInCR || bytes.IndexByte(text, '\r') >= 0 {
			return out, errBodyChanged
		}
		if s.last == '\n' && line[0] == '.' {
			out = append(out, '.')
		}
		if s.last = line[len(line)-1]; s.last == '\r' {
			line = text // the CR waits until its LF is seen
		}
		out = append(out, line...)
	}
	if atEnd && s.last == '\r' {
		return out, errBodyChanged
	}
	return out, nil
}
