package mimepart

import (
	"strings"

	"github.com/mailroot/mailroot/internal/charset"
)

// Filename returns the name that most mail readers show, in UTF-8, or "". It is
// the sender's text: it may hold a path or control characters.
func (p *Part) Filename() string {
	if names := p.Filenames(); len(names) > 0 {
		return names[0]
	}
	return ""
}

// Filenames returns every name that some mail reader may give the part, the
// likeliest first. A filter must check them all.
func (p *Part) Filenames() []string {
	var names nameList
	for _, field := range [...]string{"Content-Disposition", "Content-Type"} {
		for _, value := range p.Header.Values(field) {
			_, params := SplitParams(value)
			names.addParams(params, "filename")
			names.addParams(params, "name")
		}
	}
	for _, name := range names.list {
		beforeNUL, _, _ := strings.Cut(name, "\x00")
		names.add(beforeNUL)
		names.add(strings.Trim(name, "'"))
	}
	return names.list
}

type nameList struct {
	list []string
	seen map[string]bool
}

func (n *nameList) add(name string) {
	if name = strings.TrimSpace(name); name == "" || n.seen[name] {
		return
	}
	if n.seen == nil {
		n.seen = map[string]bool{}
	}
	n.list, n.seen[name] = append(n.list, name), true
}

// addParams decodes encoded words, which RFC 2047, 5 forbids here and which most
// mailers write.
func (n *nameList) addParams(params []Param, name string) {
	n.add(charset.DecodeHeader(extendedValue(params, name)))
	var sections []Param
	for _, p := range params {
		if p.Name != name+"*" {
			sections = append(sections, p)
		}
		if p.Name != name {
			continue
		}
		n.add(charset.DecodeHeader(p.Value))
		n.add(charset.DecodeHeader(p.Value + p.tail))
		if space := strings.IndexAny(p.Value, " \t"); space > 0 && !p.quoted { // a strict reader stops here
			n.add(charset.DecodeHeader(p.Value[:space]))
		}
	}
	n.add(charset.DecodeHeader(extendedValue(sections, name)))
}
