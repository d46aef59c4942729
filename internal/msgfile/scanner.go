package msgfile

import (
	"bytes"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/plaintext"
)

const (
	byteOrderMark = "\ufeff"
	mboxPrefix    = "From "
	outlookBanner = "Microsoft Mail Internet Headers"
)

type outcome uint8

const (
	found     outcome = iota
	malformed         // the current line is neither a field nor a continuation
	cutShort          // the file ends first
	needsMore         // the data ends first, but the file goes on
)

// A headScanner looks for the header in the start of a file.
type headScanner struct {
	lines plaintext.Finder
	more  bool // the file goes on after the data

	line       []byte
	start, end int // of the line, with its line end
	number     int
	oddEnds    bool
	marks      bool   // a line starts with a byte-order mark
	name       []byte // of the last field

	first, firstLine int // where the fields start
	// doubt is the first line of only spaces. It is the separator unless the
	// header proves to go on after it.
	doubt   *headScanner
	resumed bool // a field stands after doubt
	blind   bool // a blind field, or the rest of one, does
}

// next moves to the next line, and reports whether it is complete.
func (s *headScanner) next() bool {
	data := s.lines.Data
	stop := s.lines.Next(s.end)
	s.start, s.end, s.line = s.end, stop, data[s.end:stop]
	s.number++
	// Files that were joined, such as envelope lines and a message, each bring a mark.
	for bytes.HasPrefix(s.line, []byte(byteOrderMark)) {
		s.line, s.marks = s.line[len(byteOrderMark):], true
	}
	if stop == len(data) || s.more && stop+plaintext.MaxLineEnd > len(data) {
		return false
	}
	length := plaintext.LineEnd(data[stop:])
	s.end += length
	s.oddEnds = s.oddEnds || length != len("\r\n")
	return true
}

func (s *headScanner) scan() outcome {
	complete := s.skipPreamble()
	for ; complete; complete = s.next() {
		switch inside := s.start > s.first; {
		case len(s.line) == 0:
			return found
		case inside && isSpace(s.line[0]):
			if s.doubt == nil && isBlank(s.line) {
				s.doubt = new(*s)
			}
			s.noteFold()
		default:
			if !s.noteField() {
				s.blind = s.blind || s.resumed && s.blindFollows()
				return malformed
			}
		}
	}
	return s.ranOut()
}

// skipPreamble moves to the first line that should be a field.
func (s *headScanner) skipPreamble() (complete bool) {
	complete = s.next()
	for complete && (isBlank(s.line) || isTitle(s.line)) {
		complete = s.next()
	}
	s.first, s.firstLine = s.start, s.number
	return complete
}

// ranOut judges the last line, which has no end yet.
func (s *headScanner) ranOut() outcome {
	_, rest := cutName(s.line)
	isField := s.noteField()
	isFold := s.start > s.first && len(s.line) > 0 && isSpace(s.line[0])
	if isFold {
		s.noteFold()
	}
	switch {
	case len(rest) > 0 && !isField && !isFold && !s.mayBePreamble():
		return malformed
	case s.more:
		return needsMore
	}
	return cutShort
}

func (s *headScanner) mayBePreamble() bool {
	return s.start == s.first && (len(s.lines.Data) < plaintext.DetectSize || isTitle(s.line) ||
		len(s.line) < len(outlookBanner) && strings.HasPrefix(outlookBanner, string(s.line)))
}

// noteField reports whether the line starts a field.
func (s *headScanner) noteField() bool {
	name, rest := cutName(s.line)
	if len(name) == 0 || len(rest) == 0 || rest[0] != ':' {
		return false
	}
	if s.name = name; s.doubt != nil {
		s.resumed = true
		s.noteBlind()
	}
	return true
}

func (s *headScanner) noteFold() {
	if s.doubt != nil && bytes.IndexByte(s.line, '@') >= 0 {
		s.noteBlind()
	}
}

// noteBlind sees to it that no guess at the separator makes a Bcc body text.
func (s *headScanner) noteBlind() {
	if !s.blind {
		field, err := envelope.NewField(string(s.name), "")
		s.blind = err == nil && firewall.IsBlind(field)
	}
}

// blindFollows looks on from a malformed line as far as the next empty one.
func (s *headScanner) blindFollows() bool {
	ahead := *s
	for complete := true; complete && len(ahead.line) > 0 && !ahead.blind; {
		complete = ahead.next()
		ahead.noteField()
	}
	return ahead.blind
}

// head returns the header that ends at the current line.
func (s *headScanner) head() head {
	fields := s.lines.Data[s.first:s.start]
	h := head{firstLine: s.firstLine, end: s.end, oddEnds: s.oddEnds}
	if s.oddEnds {
		fields = plaintext.WithCRLF(fields)
	}
	if h.text = string(fields); s.marks {
		h.text = withoutMarks(h.text)
	}
	return h
}

func withoutMarks(text string) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		out.WriteString(strings.TrimLeft(line, byteOrderMark))
	}
	return out.String()
}

// cutName returns the field name that a line starts with, and what follows the
// spaces after it.
func cutName(line []byte) (name, rest []byte) {
	end := 0
	for end < len(line) && line[end] > ' ' && line[end] <= '~' && line[end] != ':' {
		end++
	}
	rest = line[end:]
	for len(rest) > 0 && isSpace(rest[0]) {
		rest = rest[1:]
	}
	return line[:end], rest
}

// isTitle reports whether line is one that mail stores put above a header.
func isTitle(line []byte) bool {
	if bytes.HasPrefix(bytes.TrimPrefix(line, []byte(">")), []byte(mboxPrefix)) {
		_, rest := cutName(line)
		return len(rest) > 0 && rest[0] != ':'
	}
	return bytes.HasPrefix(line, []byte(outlookBanner))
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

func isBlank(line []byte) bool {
	for _, c := range line {
		if !isSpace(c) {
			return false
		}
	}
	return true
}
