package downgrade

import (
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

func (c *converter) fitHeader(header envelope.Header, refused traits) (_ envelope.Header, changed bool, err error) {
	if headerTraits(&header)&refused == 0 {
		return header, false, nil
	}
	fields := slices.Collect(header.Fields())
	for i, f := range fields {
		if found := fieldTraits(f.Raw()) & refused; found != 0 {
			if fields[i], err = c.fitField(f, found); err != nil {
				return header, false, err
			}
		}
	}
	return envelope.NewHeader(fields...), true, nil
}

func (c *converter) fitField(f envelope.Field, found traits) (envelope.Field, error) {
	if found == longLine {
		// Folding alone keeps the value, and a relaxed DKIM signature, intact.
		if raw, ok := fold(f.Raw(), maxLine); ok {
			c.changes = append(c.changes, "folded long header lines")
			return envelope.ParseField(raw)
		}
	}
	value := strings.ReplaceAll(f.Value(), "\x00", " ")
	if found&eightBit != 0 {
		value = charset.Decode(c.charset, value)
		// Some charsets can decode to these, which would start another field.
		value = strings.NewReplacer("\r", " ", "\n", " ", "\x00", " ").Replace(value)
	}
	kind := syntaxOf(f.Name())
	if found&(eightBit|utf8Text) != 0 {
		var err error
		if value, err = kind.toASCII(value, found&eightBit != 0); err != nil {
			return f, err
		}
	}
	c.changes = append(c.changes, "rewrote header fields")
	const width = 76 // RFC 2047, 2
	raw, ok := fold(f.Name()+": "+strings.Trim(value, " ")+"\r\n", width)
	if !ok {
		raw, ok = fold(f.Name()+": "+breakWords(kind.loosen(value))+"\r\n", width)
	}
	if !ok {
		return f, cannotConvert("its %.80s field cannot be folded", f.Name())
	}
	return envelope.ParseField(raw)
}

// fold breaks the lines of a field that are over width, before white space that is
// already there. It reports whether they all end up short enough for SMTP.
func fold(raw string, width int) (folded string, ok bool) {
	var out strings.Builder
	from := strings.IndexByte(raw, ':') + 1
	for line := range strings.SplitSeq(strings.TrimSuffix(raw, "\r\n"), "\r\n") {
		for len(line) > width {
			at := foldPoint(line, from, width)
			if at < 0 {
				break
			}
			out.WriteString(line[:at] + "\r\n")
			line, from = line[at:], 0
		}
		if from = 0; len(line) > maxLine {
			return "", false
		}
		out.WriteString(line + "\r\n")
	}
	return out.String(), true
}

// foldPoint returns the last place within width to fold at, or else the first
// within the limit, or -1. No line is left with white space alone.
func foldPoint(line string, from, width int) int {
	best := -1
	for i := max(from, 1); i < len(line) && i <= maxLine && (i <= width || best < 0); i++ {
		if isSpace(line[i]) && !isSpace(line[i-1]) && line[i-1] != '\\' && strings.TrimLeft(line[i:], " \t") != "" {
			best = i
		}
	}
	return best
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

// breakWords is the last resort: it puts spaces into what has none. They mean
// nothing in base64 or in a bracketed URL, which is what gets this long.
func breakWords(value string) string {
	const maxWord = 900
	var words []string
	for word := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ' ' || r == '\t' }) {
		for word != "" {
			piece := charset.Truncate(word, maxWord)
			words, word = append(words, piece), word[len(piece):]
		}
	}
	return strings.Join(words, " ")
}
