package tracking

import (
	"bytes"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/csvlog"
)

// A term is the text of a query, made ready for many rows.
type term struct {
	// text is in lower case and as the log would give it back, without brackets.
	text       string
	nullSender bool
	// badmail is what a directory watcher renames a file of this name to.
	badmail string
	// clues are parts of text and badmail that appear in a line just as they are.
	clues  [][]byte
	folded []byte
}

func newTerm(text string) *term {
	nullSender := text == "<>"
	if text = csvlog.Text(csvlog.AppendCell(nil, text)[1:]); !nullSender {
		text = unbracket(text)
	}
	t := &term{text: strings.ToLower(text), nullSender: nullSender, clues: [][]byte{clue(text)}}
	if stem, ok := strings.CutSuffix(t.text, ".eml"); ok {
		t.badmail = stem + ".bad"
		t.clues = append(t.clues, clue(t.badmail))
	}
	return t
}

func unbracket(text string) string {
	if len(text) >= 2 && text[0] == '<' && text[len(text)-1] == '>' {
		return text[1 : len(text)-1]
	}
	return text
}

// clue returns the longest run of ASCII that no escape can interrupt, folded.
func clue(text string) []byte {
	var longest string
	for run := range strings.FieldsFuncSeq(text, func(r rune) bool { return r > '~' || strings.ContainsRune(`";%`, r) }) {
		if run = strings.TrimLeft(run, " "); len(run) > len(longest) {
			longest = run
		}
	}
	return foldASCII(make([]byte, len(longest)), []byte(longest))
}

func (t *term) sieve() sieve { return sieve{needles: t.clues, fold: true} }

// mayBeIn spares most cells from being decoded.
func (t *term) mayBeIn(cell []byte) bool {
	if len(cell) == 0 || !charset.IsASCII(t.text) && charset.IsASCII(cell) && !bytes.Contains(cell, []byte(`\u200`)) {
		return false
	}
	t.folded = foldASCII(slices.Grow(t.folded[:0], len(cell))[:len(cell)], cell)
	return slices.ContainsFunc(t.clues, func(clue []byte) bool { return bytes.Contains(t.folded, clue) })
}

// inAny reports whether one of the given cells, or a recipient, passes the test.
func (t *term) inAny(r row, test func(lower string) bool, columns ...int) bool {
	return slices.ContainsFunc(columns, func(column int) bool { return t.inCell(r, column, test) }) ||
		t.mayBeIn(r[colRecipients]) &&
			slices.ContainsFunc(r.recipients(), func(a envelope.Address) bool { return test(strings.ToLower(string(a))) })
}

func (t *term) inCell(r row, column int, test func(lower string) bool) bool {
	return t.mayBeIn(r[column]) && test(strings.ToLower(r.text(column)))
}

// names reports whether the term is the whole of something that identifies the row's message.
func (t *term) names(r row) bool {
	if t.nullSender {
		return len(r[colSender]) == 0 && len(r[colID]) > 0
	}
	equals := func(text string) bool { return unbracket(text) == t.text }
	return t.text == "" || t.inAny(r, equals, colID, colQueueID, colMessageID, colSender, colRelated) || t.inCell(r, colFile, t.isFile)
}

func (t *term) isFile(path string) bool {
	name := path[strings.LastIndexAny(path, `/\`)+1:]
	return name != "" && (path == t.text || name == t.text || path == t.badmail || name == t.badmail)
}

// occursIn reports whether the term is part of the row's subject or of an address.
func (t *term) occursIn(r row) bool {
	return t.inAny(r, func(text string) bool { return strings.Contains(text, t.text) }, colSubject, colSender)
}
