package mimepart

import (
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/runes"
	"golang.org/x/text/transform"

	"github.com/mailroot/mailroot/internal/charset"
)

// OpenText returns a reader of the content as valid UTF-8. Where the charset is
// missing, unknown or ASCII, bytes that are not UTF-8 count as windows-1252.
func (p *Part) OpenText() io.Reader {
	label := p.Charset()
	var decoder transform.Transformer = guessingDecoder{}
	if e := charset.Lookup(label); e != nil && label != "us-ascii" {
		decoder = e.NewDecoder()
	}
	if strings.HasPrefix(label, "utf-16") {
		decoder = transform.Chain(unicode.BOMOverride(decoder), runes.ReplaceIllFormed())
	}
	return transform.NewReader(p.Open(), decoder)
}

// Text returns at most limit bytes of what [Part.OpenText] reads, and whether
// that is all of it.
func (p *Part) Text(limit int) (text string, whole bool, err error) {
	var out strings.Builder
	reader := p.OpenText()
	if _, err := io.Copy(&out, io.LimitReader(reader, int64(limit))); err != nil {
		return "", false, err
	}
	more, err := io.Copy(&out, io.LimitReader(reader, 1))
	if err != nil {
		return "", false, err
	}
	return charset.Truncate(out.String(), max(limit, 0)), more == 0, nil
}

type guessingDecoder struct{ transform.NopResetter }

func (guessingDecoder) Transform(dst, src []byte, atEOF bool) (written, used int, err error) {
	for used < len(src) {
		if !atEOF && !utf8.FullRune(src[used:]) {
			return written, used, transform.ErrShortSrc
		}
		r, size := utf8.DecodeRune(src[used:])
		if r == utf8.RuneError && size == 1 {
			r = charmap.Windows1252.DecodeByte(src[used])
		}
		if written+utf8.RuneLen(r) > len(dst) {
			return written, used, transform.ErrShortDst
		}
		written += utf8.EncodeRune(dst[written:], r)
		used += size
	}
	return written, used, nil
}
