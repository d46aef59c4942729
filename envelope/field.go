package envelope

import (
	"errors"
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/internal/charset"
)

// ErrInvalidField is wrapped by the error for a name or value that cannot stand
// in a header.
var ErrInvalidField = errors.New("invalid header field")

const (
	foldWidth     = 78  // RFC 5322, 2.1.1
	maxNameLength = 997 // a name cannot be folded, and a line holds 998 bytes
)

// A Field is one well-formed header field, held as the bytes that go on the
// wire. It is immutable.
type Field struct {
	raw     string
	nameEnd int32
	colon   int32
}

// NewField makes a field, folding a long value at its spaces. The value may not
// hold CR, LF or another control character but tab. Non-ASCII text stays raw
// UTF-8 (RFC 6532); [Header.SetText] encodes it.
func NewField(name, value string) (Field, error) {
	if name == "" || len(name) > maxNameLength || nameLength(name) != len(name) {
		return Field{}, fmt.Errorf("%w: the name %.80q must be 1 to %d printable ASCII characters without a space or colon",
			ErrInvalidField, name, maxNameLength)
	}
	for i := range len(value) {
		if c := value[i]; c < ' ' && c != '\t' || c == 0x7f {
			return Field{}, fmt.Errorf("%w: the value of %s has the control character %q at byte %d", ErrInvalidField, name, c, i)
		}
	}
	return Field{fold(name, trimSpace(value)), int32(len(name)), int32(len(name))}, nil
}

// ParseField makes a field from its exact bytes: the name, a colon, the value
// with any folds, and the final CRLF.
func ParseField(raw string) (Field, error) {
	f, err := cutField(raw)
	if err == nil && len(f.raw) != len(raw) {
		return Field{}, fmt.Errorf("%w: a line of %s does not start with a space or tab", ErrInvalidField, f.Name())
	}
	return f, err
}

// cutField returns the field that s starts with.
func cutField(s string) (Field, error) {
	nameEnd := nameLength(s)
	colon := nameEnd
	for colon < len(s) && isSpace(s[colon]) { // obsolete, but allowed (RFC 5322, 4.5)
		colon++
	}
	if nameEnd == 0 || colon == len(s) || s[colon] != ':' {
		return Field{}, fmt.Errorf("%w: a line does not start with a name and a colon", ErrInvalidField)
	}
	for end := colon; ; {
		lf := strings.IndexByte(s[end:], '\n')
		if lf < 1 || strings.IndexByte(s[end:end+lf], '\r') != lf-1 {
			return Field{}, fmt.Errorf("%w: a line of %.80s does not end in CRLF", ErrInvalidField, s[:nameEnd])
		}
		if end += lf + 1; end == len(s) || !isSpace(s[end]) {
			return Field{s[:end], int32(nameEnd), int32(colon)}, nil
		}
	}
}

// Name returns the field's name as it was written.
func (f Field) Name() string { return f.raw[:f.nameEnd] }

// Is reports whether the field has the given name, in any letter case.
func (f Field) Is(name string) bool {
	return int(f.nameEnd) == len(name) && strings.EqualFold(f.Name(), name)
}

// Value returns the field's value unfolded and trimmed, but not decoded.
func (f Field) Value() string {
	if f.raw == "" {
		return ""
	}
	return trimSpace(strings.ReplaceAll(f.raw[f.colon+1:len(f.raw)-2], "\r\n", ""))
}

// Text returns the value as a reader would see it: valid UTF-8, with encoded
// words (RFC 2047) decoded. It can hold any character, line breaks included.
func (f Field) Text() string { return charset.DecodeHeader(f.Value()) }

// Raw returns the field's exact bytes, with its final CRLF.
func (f Field) Raw() string { return f.raw }

func nameLength(s string) int {
	for i := range len(s) {
		if c := s[i]; c <= ' ' || c >= 0x7f || c == ':' {
			return i
		}
	}
	return len(s)
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

func trimSpace(s string) string {
	for s != "" && isSpace(s[0]) {
		s = s[1:]
	}
	for s != "" && isSpace(s[len(s)-1]) {
		s = s[:len(s)-1]
	}
	return s
}

// fold breaks lines only before existing space, so that unfolding gives the
// value back.
func fold(name, value string) string {
	width := len(name) + len(": ")
	if width+len(value) <= foldWidth {
		return name + ": " + value + "\r\n"
	}
	var out strings.Builder
	out.Grow(width + len(value) + len(value)/32 + 4)
	out.WriteString(name)
	out.WriteString(": ")
	for start := 0; start < len(value); {
		end := start
		for end < len(value) && isSpace(value[end]) {
			end++
		}
		for end < len(value) && !isSpace(value[end]) {
			end++
		}
		if start > 0 && width+end-start > foldWidth {
			out.WriteString("\r\n")
			width = 0
		}
		out.WriteString(value[start:end])
		width += end - start
		start = end
	}
	out.WriteString("\r\n")
	return out.String()
}
