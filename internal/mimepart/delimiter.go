package mimepart

import (
	"bytes"
	"slices"
)

// RFC 2046 allows 70, but longer boundaries are met.
const maxBoundaryLength = 994

// A scanner finds the delimiter lines of the multiparts that are open.
type scanner struct {
	window
	open []frame // outermost first
}

type frame struct {
	owner   *Part
	dashed  string // "--" and the boundary
	lineEnd string // of its last delimiter
}

// A delimiter is a line that ends a part, or else the end of the body.
type delimiter struct {
	owner   *Part // nil at the end of the body
	closing bool
	before  int64 // the end of the content: the line end before a delimiter is not part of it
	start   int64
	after   int64
}

func (s *scanner) push(owner *Part, boundary string) {
	s.open = append(s.open, frame{owner: owner, dashed: "--" + boundary})
}

func (s *scanner) pop() { s.open = s.open[:len(s.open)-1] }

func (s *scanner) end() delimiter {
	size := s.body.Size()
	return delimiter{before: size, start: size, after: size}
}

// find returns the first delimiter from pos on, which is the start of a line.
func (s *scanner) find(pos int64) delimiter {
	for len(s.open) > 0 && pos >= 0 {
		if d, ok := s.delimiterAt(pos); ok {
			return d
		}
		pos = s.nextDashes(pos)
	}
	return s.end()
}

// stopAt reports whether the line at pos is a delimiter or the body has ended.
func (s *scanner) stopAt(pos int64) (delimiter, bool) {
	if len(s.at(pos, 1)) == 0 {
		return s.end(), true
	}
	return s.delimiterAt(pos)
}

func (s *scanner) delimiterAt(pos int64) (delimiter, bool) {
	if !s.hasPrefix(pos, "--") {
		return delimiter{}, false
	}
	var resembled *Part
	for i := range slices.Backward(s.open) {
		f := &s.open[i]
		if !s.hasPrefix(pos, f.dashed) {
			continue
		}
		d := delimiter{owner: f.owner, start: pos, after: pos + int64(len(f.dashed))}
		if d.closing = s.hasPrefix(d.after, "--"); d.closing {
			d.after += 2
		}
		d.after = s.skip(d.after)
		if lineEnd := s.lineEnd(d.after); lineEnd != "" {
			f.lineEnd = lineEnd
			d.after += int64(len(lineEnd))
		} else if d.after < s.body.Size() {
			resembled = f.owner
			continue
		}
		d.before = s.lineEndBefore(pos, f.lineEnd)
		return d, true
	}
	// RFC 2046, 5.1.1 lets a reader take any line that starts with the boundary.
	if resembled != nil && resembled.Err == nil && s.mayStartPart(pos) {
		resembled.fail(ErrMalformed, "a line starts with the boundary but is not a delimiter")
	}
	return delimiter{}, false
}

// lineEndBefore tries the delimiter's own kind of line end first, as binary
// content may itself end in CR.
func (s *scanner) lineEndBefore(pos int64, usual string) int64 {
	for _, end := range [...]string{usual, "\r\n", "\n", "\r"} {
		if start := pos - int64(len(end)); end != "" && s.hasPrefix(start, end) {
			return start
		}
	}
	return pos
}

// mayStartPart reports whether the line after the one at pos could be a field.
func (s *scanner) mayStartPart(pos int64) bool {
	var scratch [128]byte
	_, next, ok := s.appendLine(scratch[:0], pos, 2*maxBoundaryLength)
	if !ok {
		return true
	}
	line, _, ok := s.appendLine(scratch[:0], next, 2*maxBoundaryLength)
	return !ok || isField(line)
}

func isField(line []byte) bool {
	name, _, found := bytes.Cut(line, []byte(":"))
	name = bytes.TrimRight(name, " \t")
	return found && len(name) > 0 && !slices.ContainsFunc(name, func(c byte) bool { return c <= ' ' || c > '~' })
}
