package plaintext

import (
	"bytes"
	"sort"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mimepart"
)

// MaxLineEnd is the length of the longest line end. Each text-mode write puts
// one more CR before an LF.
const MaxLineEnd = 16

// LineEnd returns the length of the line end that data starts with, which must
// be at a CR or an LF: an LF with the CRs before it, or else one CR.
func LineEnd(data []byte) int {
	for i, c := range data[:min(len(data), MaxLineEnd)] {
		if c == '\n' {
			return i + 1
		}
		if c != '\r' {
			break
		}
	}
	return 1
}

// A Finder finds the line ends in Data in linear time, whichever kind they are.
type Finder struct {
	Data   []byte
	cr, lf int // one past the next of each, as far as is known
}

// Next returns the index of the first CR or LF at or after pos, or len(Data).
// Each call's pos must be at least the last one's.
func (f *Finder) Next(pos int) int {
	if f.cr <= pos {
		f.cr = f.index(pos, '\r') + 1
	}
	if f.lf <= pos {
		f.lf = f.index(pos, '\n') + 1
	}
	return min(f.cr, f.lf) - 1
}

func (f *Finder) index(pos int, c byte) int {
	if i := bytes.IndexByte(f.Data[pos:], c); i >= 0 {
		return pos + i
	}
	return len(f.Data)
}

// A Repair turns every line end into CRLF.
type Repair struct {
	// Unstuff takes one dot from each line that starts with two.
	Unstuff bool
	// Keep lists, in order, the places that are not text.
	Keep []mimepart.Range
}

// Apply returns t repaired. It reads t once, and again whenever the result is read.
func (r Repair) Apply(t Text) (Text, error) { return t.convert(r.appendBlock) }

// RepairLineEnds applies the zero [Repair] to a body.
func RepairLineEnds(body envelope.Body) (envelope.Body, error) {
	text, err := Repair{}.Apply(Of(body))
	return text.Body, err
}

func (r Repair) appendBlock(out []byte, w window) []byte {
	inWindow := func(offset int64) int { return int(min(max(offset-w.offset, 0), int64(len(w.data)))) }
	inBlock := func(i int) int { return min(max(i, w.start), w.end) }
	text := 0 // where the current run of text starts
	first := sort.Search(len(r.Keep), func(i int) bool { return r.Keep[i].End > w.offset })
	for _, keep := range r.Keep[first:] {
		start, end := inWindow(keep.Start), inWindow(keep.End)
		if start == len(w.data) {
			break
		}
		out = r.appendText(out, w.data[text:start], inBlock(text)-text, inBlock(start)-text)
		out, text = append(out, w.data[inBlock(start):inBlock(end)]...), end
	}
	return r.appendText(out, w.data[text:], inBlock(text)-text, w.end-text)
}

// appendText repairs text[pos:end]. The rest of text is only looked at.
func (r Repair) appendText(out, text []byte, pos, end int) []byte {
	if pos >= end {
		return out
	}
	lines := Finder{Data: text[:end]}
	for pos < end {
		if r.Unstuff && text[pos] == '.' && startsLine(text, pos) && pos+1 < len(text) && text[pos+1] == '.' {
			pos++
		}
		next := lines.Next(pos)
		out = append(out, text[pos:next]...)
		if next < end && LineEnd(text[next:]) == 1 { // a longer one counts at its last byte
			out = append(out, "\r\n"...)
		}
		pos = next + 1
	}
	return out
}

func startsLine(text []byte, i int) bool { return i == 0 || text[i-1] == '\n' || text[i-1] == '\r' }

// WithCRLF returns a copy of text in which every line end is CRLF.
func WithCRLF(text []byte) []byte {
	return Repair{}.appendText(make([]byte, 0, len(text)+len(text)/8), text, 0, len(text))
}
