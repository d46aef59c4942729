package filter

import (
	"strings"

	"golang.org/x/net/html"
	"golang.org/x/net/html/atom"
)

// htmlText returns the text that a page shows, and then its link targets and the
// stand-ins for its images. Only a tag that breaks the line parts two words.
func htmlText(page string) string {
	var text, attributes strings.Builder
	tokens := html.NewTokenizer(strings.NewReader(page))
	for code := false; ; {
		switch kind := tokens.Next(); kind {
		case html.ErrorToken:
			return text.String() + attributes.String()
		case html.TextToken:
			if !code {
				text.Write(tokens.Text())
			}
		case html.StartTagToken, html.SelfClosingTagToken, html.EndTagToken:
			name, more := tokens.TagName()
			tag := atom.Lookup(name)
			if code = kind != html.EndTagToken && (tag == atom.Script || tag == atom.Style); !code {
				tokens.NextIsNotRawText() // mail readers run no scripts, so they render noscript
			}
			if breaksLine(tag) {
				text.WriteByte('\n')
			}
			for more {
				var key, value []byte
				if key, value, more = tokens.TagAttr(); string(key) == "href" || string(key) == "alt" {
					attributes.WriteByte('\n')
					attributes.Write(value)
				}
			}
		}
	}
}

func breaksLine(tag atom.Atom) bool {
	switch tag {
	case atom.Address, atom.Article, atom.Aside, atom.Blockquote, atom.Body, atom.Br, atom.Button, atom.Caption,
		atom.Center, atom.Dd, atom.Details, atom.Div, atom.Dl, atom.Dt, atom.Fieldset, atom.Figcaption, atom.Figure,
		atom.Footer, atom.Form, atom.H1, atom.H2, atom.H3, atom.H4, atom.H5, atom.H6, atom.Header, atom.Hr,
		atom.Legend, atom.Li, atom.Main, atom.Nav, atom.Ol, atom.Option, atom.P, atom.Pre, atom.Section,
		atom.Summary, atom.Table, atom.Td, atom.Textarea, atom.Th, atom.Title, atom.Tr, atom.Ul:
		return true
	}
	return false
}
