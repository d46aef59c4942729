package plaintext

import (
	"unicode/utf16"
	"unicode/utf8"
)

// An Encoding is the way in which a file holds its characters.
type Encoding struct {
	// Width is the number of bytes in a code unit: 2 for UTF-16, 4 for UTF-32, and
	// 1 for everything else.
	Width     int64
	bigEndian bool
}

// DetectSize is the number of bytes that Detect looks at.
const DetectSize = 8

// Detect tells a file's encoding from its first bytes: by a byte-order mark, or
// else by the zeros in two ASCII characters.
func Detect(start []byte) Encoding {
	if len(start) < 2 || start[0] != 0 && start[1] != 0 && start[0] < 0xfe {
		return Encoding{Width: 1}
	}
	isASCII := func(r rune) bool { return r > 0 && r < utf8.RuneSelf }
	for _, e := range []Encoding{{4, false}, {4, true}, {2, false}, {2, true}} {
		width := int(e.Width)
		if len(start) >= width && e.unit(start) == 0xfeff ||
			len(start) >= 2*width && isASCII(e.unit(start)) && isASCII(e.unit(start[width:])) {
			return e
		}
	}
	return Encoding{Width: 1}
}

func (e Encoding) unit(b []byte) rune {
	switch {
	case e.Width == 2 && e.bigEndian:
		return rune(b[0])<<8 | rune(b[1])
	case e.Width == 2:
		return rune(b[1])<<8 | rune(b[0])
	case e.bigEndian:
		return rune(b[0])<<24 | rune(b[1])<<16 | rune(b[2])<<8 | rune(b[3])
	}
	return rune(b[3])<<24 | rune(b[2])<<16 | rune(b[1])<<8 | rune(b[0])
}

// Decode returns UTF-16 or UTF-32 as UTF-8, with U+FFFD for what is no character
// and without a unit that is cut short. Other text stays as it is.
func (e Encoding) Decode(t Text) (Text, error) {
	if e.Width == 1 {
		return t, nil
	}
	return t.Cut(0, t.Size()-t.Size()%e.Width).convert(e.appendUTF8)
}

func (e Encoding) appendUTF8(out []byte, w window) []byte {
	width := int(e.Width)
	pairAt := func(i int) rune {
		if i < 0 || i+2*width > len(w.data) {
			return utf8.RuneError
		}
		return utf16.DecodeRune(e.unit(w.data[i:]), e.unit(w.data[i+width:]))
	}
	for i := w.start; i < w.end; i += width {
		switch r := e.unit(w.data[i:]); {
		case !utf16.IsSurrogate(r):
			out = utf8.AppendRune(out, r)
		case pairAt(i-width) == utf8.RuneError: // else the first half wrote the character
			out = utf8.AppendRune(out, pairAt(i))
		}
	}
	return out
}
