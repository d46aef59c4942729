package msgfile

import (
	"bytes"
	"fmt"
	"io"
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

// A head is what stands before the body.
type head struct {
	text      string // the fields, with CRLF line ends
	firstLine int    // the number of the line where they start
	end       int    // where the body starts in the file
	oddEnds   bool
}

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

	first, firstLine int // where the fields start
	// doubt is the first line of only spaces. It is the separator unless the
	// header proves to go on after it.
	doubt *headScanner
	blind bool // a blind field stands after doubt
}

// headWindow is how much of a file is searched for the end of its header. It
// leaves room for CR CR LF.
func (f *File) headWindow() int { return f.maxHead()/2*3 + 1<<10 }

func (f *File) maxHead() int { return max(f.MaxHeaderSize, hardHeaderSize) }

// readHead searches ever more of the text, so the time stays linear.
func (f *File) readHead(text plaintext.Text) error {
	window := int64(f.headWindow())
	for size := int64(smallFile); ; size = min(size*4, window) {
		data, err := text.Prefix(size)
		if err != nil {
			return f.readError(err)
		}
		s := headScanner{lines: plaintext.Finder{Data: data}, more: f.partial || size < text.Size()}
		result := s.scan()
		if result == needsMore && size < min(window, text.Size()) {
			continue
		}
		if result != found && s.doubt != nil && !s.blind {
			s, result = *s.doubt, found
		}
		if result != found {
			return f.refuseHead(&s, result, size >= window)
		}
		if f.head = s.head(); len(f.head.text) > f.maxHead() {
			return f.Refuse(0, "", f.headerTooLarge())
		}
		return nil
	}
}

func (f *File) refuseHead(s *headScanner, result outcome, windowFull bool) error {
	switch {
	case result == malformed:
		// The line is not quoted, as it may be the rest of a Bcc or a password.
		return f.Refuse(s.number, "", Malformed("This line is neither a header field nor a continuation: "+
			"start a continuation with a space, and put an empty line before the body"))
	case result == needsMore && !windowFull && f.size > f.MaxMessageSize:
		return f.Refuse(0, "", f.messageTooLarge())
	case result == needsMore || s.end-s.first > f.maxHead():
		return f.Refuse(0, "", f.headerTooLarge())
	}
	status := Malformed("The file ends inside its header: an empty line must follow the last field")
	status.Err = io.ErrUnexpectedEOF
	if len(bytes.Trim(s.lines.Data, byteOrderMark+" \t\r\n")) == 0 {
		status.Text, s.number = "The file is empty", 0
	}
	return f.Refuse(s.number, "", status)
}

func (f *File) headerTooLarge() *envelope.Status {
	return tooLarge("header", int64(f.MaxHeaderSize), "MaxHeaderSize")
}

func (f *File) messageTooLarge() *envelope.Status {
	return tooLarge("message", f.MaxMessageSize, "MaxMessageSize")
}

func tooLarge(what string, limit int64, setting string) *envelope.Status {
	size := fmt.Sprintf("%d bytes", limit)
	if limit%(1<<20) == 0 {
		size += fmt.Sprintf(", or %d MiB", limit>>20)
	} else if limit%(1<<10) == 0 {
		size += fmt.Sprintf(", or %d KiB", limit>>10)
	}
	return &envelope.Status{Code: 552, Enhanced: "5.3.4",
		Text: fmt.Sprintf("The %s is over the size limit of %s: make it smaller or raise %s", what, size, setting)}
}

// next moves to the next line, and reports whether it is complete.
func (s *headScanner) next() bool {
	data := s.lines.Data
	stop := s.lines.Next(s.end)
	s.start, s.end, s.line = s.end, stop, data[s.end:stop]
	s.number++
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
		default:
			name, rest := cutName(s.line)
			if len(name) == 0 || len(rest) == 0 || rest[0] != ':' {
				return malformed
			}
			s.noteBlind(name)
		}
	}
	return s.ranOut()
}

// skipPreamble moves to the first line that should be a field.
func (s *headScanner) skipPreamble() (complete bool) {
	for bytes.HasPrefix(s.lines.Data[s.end:], []byte(byteOrderMark)) {
		s.end += len(byteOrderMark)
	}
	complete = s.next()
	for complete && (isBlank(s.line) || isTitle(s.line)) {
		complete = s.next()
	}
	s.first, s.firstLine = s.start, s.number
	return complete
}

// ranOut judges the last line, which has no end yet.
func (s *headScanner) ranOut() outcome {
	name, rest := cutName(s.line)
	isField := len(name) > 0 && len(rest) > 0 && rest[0] == ':'
	if isField {
		s.noteBlind(name)
	}
	isFold := s.start > s.first && len(s.line) > 0 && isSpace(s.line[0])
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

// noteBlind sees to it that no guess at the separator makes a Bcc body text.
func (s *headScanner) noteBlind(name []byte) {
	if s.doubt != nil && !s.blind {
		field, err := envelope.NewField(string(name), "")
		s.blind = err == nil && firewall.IsBlind(field)
	}
}

// head returns the header that ends at the current line.
func (s *headScanner) head() head {
	fields := s.lines.Data[s.first:s.start]
	h := head{firstLine: s.firstLine, end: s.end, oddEnds: s.oddEnds}
	if s.oddEnds {
		fields = plaintext.WithCRLF(fields)
	}
	h.text = string(fields)
	return h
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
