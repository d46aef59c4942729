package plaintext

import (
	"bytes"
	"encoding/binary"
	"unicode/utf8"
)

// Lines says what a [Repair] would find.
type Lines struct {
	OddEnds    bool // a line end is not CRLF
	Unfinished bool // the last line has no end
	OneDot     bool // a line starts with exactly one dot
	TwoDots    bool // a line starts with two or more
}

// Lines reads t once.
func (t Text) Lines() (Lines, error) {
	var found Lines
	var buffer []byte
	for block := range t.blocks() {
		w, err := t.window(block, &buffer)
		if err != nil {
			return Lines{}, err
		}
		if found.OddEnds || !found.noteCRLF(w) {
			found.OddEnds = true
			found.noteAnyEnds(w)
		}
		if block == 0 {
			found.noteStart(w.data)
		}
		found.Unfinished = !startsLine(w.data, w.end)
	}
	return found, nil
}

// noteCRLF is the fast way through a clean block. It reports whether it was one.
func (l *Lines) noteCRLF(w window) bool {
	crs := 0
	for pos := w.start; ; crs++ {
		i := bytes.IndexByte(w.data[pos:w.end], '\r')
		if i < 0 {
			break
		}
		if pos += i + 1; pos == len(w.data) || w.data[pos] != '\n' {
			return false
		}
		l.noteStart(w.data[pos+1:])
	}
	// The LFs that belong to those CRs lie one byte further on.
	lfs := bytes.Count(w.data[w.start+1:min(w.end+1, len(w.data))], []byte{'\n'})
	return lfs == crs && (w.start > 0 || w.data[0] != '\n')
}

func (l *Lines) noteAnyEnds(w window) {
	lines := Finder{Data: w.data[:min(w.end+1, len(w.data))]}
	for i := lines.Next(w.start); i < len(lines.Data); i = lines.Next(i + 1) {
		l.noteStart(w.data[i+1:])
	}
}

func (l *Lines) noteStart(line []byte) {
	switch {
	case len(line) == 0 || line[0] != '.':
	case len(line) > 1 && line[1] == '.':
		l.TwoDots = true
	default:
		l.OneDot = true
	}
}

// A Repertoire is the narrowest charset that some bytes fit.
type Repertoire uint8

// The repertoires, from the narrowest.
const (
	ASCII Repertoire = iota
	UTF8
	Legacy
)

// Repertoire reads t at most once.
func (t Text) Repertoire() (Repertoire, error) {
	found := ASCII
	var buffer []byte
	for block := range t.blocks() {
		w, err := t.window(block, &buffer)
		if err != nil {
			return 0, err
		}
		text := w.data[characterStart(w.data, w.start):characterStart(w.data, w.end)]
		switch {
		case isASCII(text):
		case utf8.Valid(text):
			found = UTF8
		default:
			return Legacy, nil
		}
	}
	return found, nil
}

// characterStart moves a cut back so that it splits no UTF-8 character.
func characterStart(data []byte, i int) int {
	for back := 1; back < utf8.UTFMax && i > 0 && i < len(data) && !utf8.RuneStart(data[i]); back++ {
		i--
	}
	return i
}

// isASCII takes a word at a time, as every plain message passes through it.
func isASCII(text []byte) bool {
	var bits uint64
	for ; len(text) >= 16; text = text[16:] {
		bits |= binary.LittleEndian.Uint64(text) | binary.LittleEndian.Uint64(text[8:])
	}
	for _, c := range text {
		bits |= uint64(c)
	}
	return bits&0x8080808080808080 == 0
}
