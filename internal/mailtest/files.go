package mailtest

import (
	"encoding/binary"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/mailroot/mailroot/envelope"
)

// FixedDate is [FixedTime] as a Date field has it.
const FixedDate = "Wed, 4 Mar 2026 05:06:07 +0000"

// FixedTime is a clock that stands still.
func FixedTime() time.Time { return time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC) }

// FixedID is an ID source that always gives "id1".
func FixedID() string { return "id1" }

// UTF16 returns text as Windows PowerShell saves it.
func UTF16(text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		data = binary.LittleEndian.AppendUint16(data, unit)
	}
	return string(data)
}

// A FileParser is the parser of a Pickup or Replay directory.
type FileParser interface {
	Parse(io.Reader) (*envelope.Envelope, *envelope.Message, error)
	ParseAt(io.ReaderAt, int64) (*envelope.Envelope, *envelope.Message, error)
}

// Parsed is all that a parser made of a file. For a file that goes back to its
// sender, Envelope and Message are those of the Refusal.
type Parsed struct {
	Envelope *envelope.Envelope
	Message  *envelope.Message
	Refusal  *envelope.Refusal
	// Header and Body are those of Message.
	Header, Body string
	Warnings     []string
}

type namedFile struct {
	*strings.Reader
	warnings []string
}

func (*namedFile) Name() string { return "test.eml" }

func (f *namedFile) Warn(text string) { f.warnings = append(f.warnings, text) }

// ParseFile reads a file called test.eml with ParseAt, and fails the test unless
// Parse agrees. The parser needs a fixed clock and ID.
func ParseFile(t testing.TB, parser FileParser, file string) Parsed {
	t.Helper()
	source := &namedFile{Reader: strings.NewReader(file)}
	at := collect(t)(parser.ParseAt(source, source.Size()))
	whole := collect(t)(parser.Parse(&namedFile{Reader: strings.NewReader(file)}))
	if !reflect.DeepEqual(at.Envelope, whole.Envelope) || at.Header != whole.Header || at.Body != whole.Body ||
		(at.Refusal == nil) != (whole.Refusal == nil) || at.Refusal != nil && at.Refusal.Error() != whole.Refusal.Error() {
		t.Fatalf("Parse and ParseAt disagree on %.300q", file)
	}
	at.Warnings = source.warnings
	return at
}

func collect(t testing.TB) func(*envelope.Envelope, *envelope.Message, error) Parsed {
	return func(env *envelope.Envelope, msg *envelope.Message, err error) Parsed {
		t.Helper()
		p := Parsed{Envelope: env, Message: msg}
		if errors.As(err, &p.Refusal) && env == nil && msg == nil {
			p.Envelope, p.Message, err = p.Refusal.Envelope, p.Refusal.Message, nil
		}
		Must(t, err)
		if p.Message != nil {
			body, err := p.Message.Body.Bytes()
			Must(t, err)
			p.Header, p.Body = p.Message.Header.String(), string(body)
		}
		return p
	}
}

// Accepted fails the test at once if the file was refused.
func (p Parsed) Accepted(t testing.TB) Parsed {
	t.Helper()
	if p.Refusal != nil {
		t.Fatalf("refused: %v", p.Refusal)
	}
	return p
}

// Recipients returns the addresses in the envelope, parted by spaces.
func (p Parsed) Recipients() string {
	var addresses []string
	for _, r := range p.Envelope.Recipients {
		addresses = append(addresses, string(r.Address))
	}
	return strings.Join(addresses, " ")
}

// CRLF returns text with each LF as CRLF.
func CRLF(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") }
