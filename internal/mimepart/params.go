package mimepart

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/internal/charset"
)

// A Param is one parameter as it is written. [ParamValue] joins and decodes them.
type Param struct {
	// Name is in lower case, with any marks of RFC 2231, as in "filename*0*".
	Name string
	// Value is without its quotes.
	Value string
	// Start and End enclose name and value in the field's value.
	Start, End int

	quoted bool
	tail   string // what follows the closing quote without a break
}

// BaseName returns Name without the marks of RFC 2231.
func (p Param) BaseName() string {
	base, _, _ := strings.Cut(p.Name, "*")
	return base
}

// SplitParams reads the value of Content-Type or Content-Disposition, and returns
// the leading word in lower case. Like a mail reader it accepts missing quotes
// and semicolons, and passes over what makes no sense. It stops one past [MaxParams].
func SplitParams(value string) (kind string, params []Param) {
	l := paramLexer{text: value}
	l.skipSpace()
	l.accept('"')
	start := l.pos
	kind = l.token()
	if l.skipSpace(); l.accept('/') {
		l.skipSpace()
		kind += "/" + l.token()
	} else if l.accept('=') {
		kind, l.pos = "", start
	}
	for l.skipSpace(); l.pos < len(value) && len(params) <= MaxParams; l.skipSpace() {
		param := Param{Start: l.pos}
		if param.Name = strings.ToLower(l.token()); param.Name == "" {
			l.pos++
		} else if l.skipSpace(); l.accept('=') {
			l.value(&param)
			params = append(params, param)
		}
	}
	return strings.ToLower(kind), params
}

type paramLexer struct {
	text     string
	pos      int
	unclosed bool // a comment ran to the end, so no later one is looked for
}

func (l *paramLexer) accept(c byte) bool {
	if l.pos < len(l.text) && l.text[l.pos] == c {
		l.pos++
		return true
	}
	return false
}

func isTokenByte(c byte) bool {
	return c > ' ' && c < 0x7f && strings.IndexByte(`()<>@,;:\"/[]?=`, c) < 0
}

func (l *paramLexer) token() string {
	start := l.pos
	for l.pos < len(l.text) && isTokenByte(l.text[l.pos]) {
		l.pos++
	}
	return l.text[start:l.pos]
}

func (l *paramLexer) skipSpace() {
	for l.accept(' ') || l.accept('\t') || l.comment() {
		continue
	}
}

// comment passes over a comment. One that is open at a semicolon is taken for
// text, so that it cannot hide the parameters after it.
func (l *paramLexer) comment() bool {
	if l.unclosed || !strings.HasPrefix(l.text[l.pos:], "(") {
		return false
	}
	for i, depth := l.pos, 0; i < len(l.text) && l.text[i] != ';'; i++ {
		switch l.text[i] {
		case '(':
			depth++
		case ')':
			if depth--; depth == 0 {
				l.pos = i + 1
				return true
			}
		}
	}
	l.unclosed = true
	return false
}

func (l *paramLexer) value(param *Param) {
	start := l.pos
	if l.skipSpace(); l.accept('"') {
		param.Value, param.quoted = l.quoted(), true
		param.End = l.pos
		after := *l
		if tail := after.token(); !after.accept('=') {
			param.tail = tail
		}
		return
	}
	// An unquoted value may hold spaces, so it runs up to the next parameter.
	for l.pos = start; l.pos < len(l.text) && l.text[l.pos] != ';'; l.pos++ {
		if c := l.text[l.pos]; (c == ' ' || c == '\t') && startsKnownParam(l.text[l.pos+1:]) {
			break
		}
	}
	value := strings.TrimRight(l.text[start:l.pos], " \t")
	if open := strings.LastIndex(value, " ("); open > 0 && strings.HasSuffix(value, ")") {
		value = strings.TrimRight(value[:open], " \t")
	}
	param.Value, param.End = strings.TrimLeft(value, " \t"), start+len(value)
}

func startsKnownParam(s string) bool {
	return slices.ContainsFunc([]string{"name", "filename", "charset", "boundary"}, func(name string) bool {
		return len(s) > len(name) && (s[len(name)] == '=' || s[len(name)] == '*') && strings.EqualFold(s[:len(name)], name)
	})
}

// quoted keeps a backslash before an ordinary character, as Windows paths arrive
// unescaped.
func (l *paramLexer) quoted() string {
	var text strings.Builder
	for ; l.pos < len(l.text); l.pos++ {
		if l.accept('"') {
			return text.String()
		}
		if rest := l.text[l.pos:]; strings.HasPrefix(rest, `\"`) || strings.HasPrefix(rest, `\\`) {
			l.pos++
		}
		text.WriteByte(l.text[l.pos])
	}
	return strings.TrimRight(text.String(), `";`)
}

// ParamValue returns the value of the parameter with the given lower-case name,
// or "". The form of RFC 2231 wins over the plain one, and comes back in UTF-8.
func ParamValue(params []Param, name string) string {
	if value := extendedValue(params, name); value != "" {
		return value
	}
	if i := slices.IndexFunc(params, func(p Param) bool { return p.Name == name }); i >= 0 {
		return params[i].Value
	}
	return ""
}

// extendedValue joins the sections of RFC 2231, in any order and despite gaps.
func extendedValue(params []Param, name string) string {
	type section struct {
		number  int
		escaped bool
		text    string
	}
	var sections []section
	for _, p := range params {
		base, marks, extended := strings.Cut(p.Name, "*")
		if !extended || base != name {
			continue
		}
		if marks == "" {
			sections = []section{{escaped: true, text: p.Value}}
			break
		}
		digits, escaped := strings.CutSuffix(marks, "*")
		if number, err := strconv.Atoi(digits); err == nil {
			sections = append(sections, section{number, escaped, p.Value})
		}
	}
	slices.SortStableFunc(sections, func(a, b section) int { return cmp.Compare(a.number, b.number) })
	var label string
	var data []byte
	for i, s := range slices.CompactFunc(sections, func(a, b section) bool { return a.number == b.number }) {
		if !s.escaped {
			data = append(data, s.text...)
			continue
		}
		if fields := strings.SplitN(s.text, "'", 3); i == 0 && len(fields) == 3 {
			label, s.text = fields[0], fields[2]
		}
		data = appendUnescaped(data, s.text)
	}
	return charset.Decode(label, string(data))
}

func appendUnescaped(out []byte, text string) []byte {
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '%' && i+2 < len(text) {
			if octet, ok := unhex(text[i+1], text[i+2]); ok {
				c, i = octet, i+2
			}
		}
		out = append(out, c)
	}
	return out
}

// WithParam returns the value of a field with one parameter set, in the place of
// any that has its lower-case name or else at the end. The rest stays as written.
func WithParam(value, name, text string) string {
	_, params := SplitParams(value)
	var out strings.Builder
	replacement, copied := FormatParam(name, text), 0
	for _, p := range params {
		if p.BaseName() != name {
			continue
		}
		between := value[copied:p.Start]
		if replacement == "" {
			between = strings.TrimRight(between, "; \t")
		}
		out.WriteString(between)
		out.WriteString(replacement)
		replacement, copied = "", p.End
	}
	if replacement != "" {
		return strings.TrimRight(value, "; \t") + "; " + replacement
	}
	return out.String() + value[copied:]
}

// FormatParam returns a parameter with any UTF-8 text as its value, in printable
// ASCII that can be folded. It uses RFC 2231 only if it must.
func FormatParam(name, text string) string {
	const maxPlain, sectionLength = 256, 48
	if len(text) <= maxPlain && !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		if l := (paramLexer{text: text}); text != "" && l.token() == text {
			return name + "=" + text
		}
		return name + `="` + strings.ReplaceAll(strings.ReplaceAll(text, `\`, `\\`), `"`, `\"`) + `"`
	}
	var sections []string
	section := []byte("utf-8''")
	for _, r := range text { // some readers decode each section alone, so characters stay whole
		if len(section) >= sectionLength {
			sections, section = append(sections, string(section)), section[:0]
		}
		for _, c := range []byte(string(r)) {
			if isTokenByte(c) && c != '*' && c != '\'' && c != '%' {
				section = append(section, c)
			} else {
				section = fmt.Appendf(section, "%%%02X", c)
			}
		}
	}
	if sections = append(sections, string(section)); len(sections) == 1 {
		return name + "*=" + sections[0]
	}
	for i := range sections {
		sections[i] = fmt.Sprintf("%s*%d*=%s", name, i, sections[i])
	}
	return strings.Join(sections, "; ")
}
