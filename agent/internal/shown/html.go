package shown

import (
	"html"
	"iter"
	"slices"
	"strings"
)

type tokenKind int

const (
	tokenText     tokenKind = iota
	tokenTag                // with a name such as "body" or "/body"
	tokenHidden             // a comment, a declaration, or an element such as style
	tokenUnclosed           // any of those without its end, which swallows the rest
)

// A token is a piece of HTML.
type token struct {
	kind       tokenKind
	start, end int
	name       string
	values     []string // of href and alt
}

// tokens cuts HTML up as a browser does, as far as telling text from markup needs.
func tokens(s string) iter.Seq[token] {
	return func(yield func(token) bool) {
		for pos := 0; pos < len(s); {
			t := token{start: pos, end: nextMarkup(s, pos)}
			if t.end == pos {
				t = readMarkup(s, pos)
			}
			if pos = t.end; !yield(t) {
				return
			}
		}
	}
}

func nextMarkup(s string, pos int) int {
	for ; ; pos++ {
		n := strings.IndexByte(s[pos:], '<')
		if n < 0 || pos+n+1 == len(s) {
			return len(s)
		}
		pos += n
		if c := s[pos+1]; c == '/' || c == '!' || c == '?' || 'a' <= c|0x20 && c|0x20 <= 'z' {
			return pos
		}
	}
}

func readMarkup(s string, start int) token {
	t := token{kind: tokenHidden, start: start}
	rest := s[start:]
	var length int // 0 if there is no end
	switch {
	case strings.HasPrefix(rest, "<!--"):
		length = commentLength(rest)
	case rest[1] == '!' || rest[1] == '?':
		length = strings.IndexByte(rest, '>') + 1
	default:
		length = t.readTag(rest)
	}
	if t.end = start + length; length == 0 {
		t.kind, t.end = tokenUnclosed, len(s)
	}
	return t
}

func commentLength(s string) int {
	for i := len("<!--"); i < len(s); i++ {
		if s[i] == '>' && (strings.HasSuffix(s[:i], "--") || strings.HasSuffix(s[:i], "--!")) {
			return i + 1
		}
	}
	return 0
}

// readTag returns the length of the tag that s starts with, or of the whole element if
// its content is not shown.
func (t *token) readTag(s string) int {
	i := 2
	for i < len(s) && !isSpace(s[i]) && s[i] != '>' && s[i] != '/' {
		i++
	}
	t.kind, t.name = tokenTag, strings.ToLower(s[1:i])
	for i < len(s) && s[i] != '>' {
		if i++; s[i-1] != '=' {
			continue
		}
		name := strings.TrimSpace(s[:i-1])
		var value string
		if value, i = readValue(s, i); hasSuffixFold(name, "href") || hasSuffixFold(name, "alt") {
			t.values = append(t.values, value)
		}
	}
	if i == len(s) {
		return 0
	}
	if t.name != "script" && t.name != "style" && t.name != "title" {
		return i + 1
	}
	t.kind = tokenHidden
	return elementLength(s, i, "</"+t.name)
}

// elementLength returns the offset after the first closing tag from i on, or 0.
func elementLength(s string, i int, closing string) int {
	for ; i+len(closing) < len(s); i++ {
		if next := s[i+len(closing)]; s[i] == '<' && strings.EqualFold(s[i:i+len(closing)], closing) && (next == '>' || next == '/' || isSpace(next)) {
			if n := strings.IndexByte(s[i:], '>'); n >= 0 {
				return i + n + 1
			}
			break
		}
	}
	return 0
}

func hasSuffixFold(s, suffix string) bool {
	return strings.EqualFold(s[max(len(s)-len(suffix), 0):], suffix)
}

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }

func readValue(s string, i int) (value string, end int) {
	for i < len(s) && isSpace(s[i]) {
		i++
	}
	if i < len(s) && (s[i] == '"' || s[i] == '\'') {
		value, _, _ = strings.Cut(s[i+1:], s[i:i+1])
		return value, min(i+len(value)+2, len(s))
	}
	for end = i; end < len(s) && !isSpace(s[end]) && s[end] != '>'; {
		end++
	}
	return s[i:end], end
}

// HTML returns what a reader sees of HTML, and apart from that a line for the target of
// each link and the stand-in for each image.
func HTML(s string) (text, attributes string) {
	var e extraction
	e.text.Grow(len(s))
	e.read(s, true)
	return e.text.String(), e.attributes.String()
}

type extraction struct {
	text, attributes strings.Builder
	gap              byte // the space or line end that is owed before more text
}

func (e *extraction) read(s string, outer bool) {
	for t := range tokens(s) {
		source := s[t.start:t.end]
		switch {
		case t.kind == tokenText, t.kind == tokenUnclosed: // readers differ on the latter
			e.write(html.UnescapeString(source))
		case t.kind == tokenTag:
			e.tag(t)
		case outer && strings.HasPrefix(source, "<!--[if") && !strings.Contains(source, "<xml>"):
			_, inner, _ := strings.Cut(source, ">") // Outlook shows it, unless it is Word's settings
			e.read(inner, false)
		}
	}
}

func (e *extraction) tag(t token) {
	for _, value := range t.values {
		e.attributes.WriteString(html.UnescapeString(value) + "\n")
	}
	switch strings.TrimPrefix(t.name, "/") {
	case "p", "div", "br", "hr", "li", "dt", "dd", "tr", "td", "th", "table", "caption", "ul", "ol", "pre", "blockquote",
		"h1", "h2", "h3", "h4", "h5", "h6", "center", "address", "section", "article", "header", "footer", "body",
		"aside", "button", "details", "dl", "fieldset", "figcaption", "figure", "form", "legend", "main", "nav", "option", "summary", "textarea":
		e.gap = '\n'
	}
}

func (e *extraction) write(s string) {
	for i := 0; i < len(s); {
		if isSpace(s[i]) {
			if i++; e.gap == 0 {
				e.gap = ' '
			}
			continue
		}
		start := i
		for i < len(s) && (!isSpace(s[i]) || s[i] == ' ' && i+1 < len(s) && s[i+1] > ' ') {
			i++
		}
		if e.gap != 0 && e.text.Len() > 0 {
			e.text.WriteByte(e.gap)
		}
		e.gap = 0
		e.text.WriteString(s[start:i])
	}
}

// Top returns the offset before everything that HTML shows, inside its body if it can.
func Top(s string) (top int) {
	for t := range tokens(s) {
		switch {
		case t.kind == tokenTag && t.name == "body":
			return t.end
		case t.kind == tokenHidden, t.kind == tokenTag && slices.Contains([]string{"html", "head", "/head", "meta", "link", "base"}, t.name):
			top = t.end
		case strings.Trim(s[t.start:t.end], " \t\r\n\ufeff") != "":
			return top
		}
	}
	return top
}

// Bottom returns the offset after everything that HTML shows, inside its body if it can.
func Bottom(s string) int {
	bottom := len(s)
	for t := range tokens(s) {
		switch {
		case t.kind == tokenUnclosed, t.name == "/body", t.name == "/html":
			bottom = min(bottom, t.start)
		case t.kind != tokenHidden && strings.TrimSpace(s[t.start:t.end]) != "":
			bottom = len(s)
		}
	}
	return bottom
}
