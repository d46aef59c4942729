package envelope

import (
	"iter"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A ListEntry is one member of an address list.
type ListEntry struct {
	// Address is empty if the entry is not a valid mailbox.
	Address Address
	// Start and End are byte offsets into the list. They enclose the address
	// without its name and brackets, or the whole entry if it is invalid.
	Start, End int
}

// ParseAddressList yields the mailboxes in the value of a field such as To,
// folded or not, in time linear in its length. It never fails as a whole: an
// entry that is not a mailbox comes without an Address, so that the caller
// can say so.
//
// Beyond RFC 5322, 3.4 and 4.4, it accepts what people type: semicolons as
// separators, an unquoted "Doe, Jane <jane@example.com>", and names in any
// charset. Where an entry has angle brackets, only what they hold counts.
func ParseAddressList(list string) iter.Seq[ListEntry] {
	return func(yield func(ListEntry) bool) {
		p := listParser{lexer: newAddressLexer(list)}
		var tokenBuffer [16]token
		var entryBuffer [maxSurnames + 2]ListEntry
		entries := entryBuffer[:0]
		for more := true; more; {
			tokens, separator := p.readEntry(tokenBuffer[:0])
			entries, more = p.add(entries, tokens, separator), separator != tokenEnd
			certain := len(entries) - p.surnames
			for _, entry := range entries[:certain] {
				if !yield(entry) {
					return
				}
			}
			entries = slices.Delete(entries, 0, certain)
		}
	}
}

// These bound the memory of one entry. A mailbox needs far less.
const (
	maxEntryTokens = 1024
	maxSurnames    = 8
)

type listParser struct {
	lexer addressLexer
	// surnames counts the last entries that may prove to be the start of an
	// unquoted name with a comma in it.
	surnames                int
	quotesKnown, strayQuote bool
}

// hasStrayQuote reports whether the quotes of the whole list fail to pair up.
func (p *listParser) hasStrayQuote() bool {
	if !p.quotesKnown {
		ahead := p.lexer
		for ahead.pos < len(ahead.text) {
			ahead.next()
		}
		p.quotesKnown, p.strayQuote = true, ahead.unclosedQuote
	}
	return p.strayQuote
}

// readEntry reads up to the next separator, dropping a group's name.
func (p *listParser) readEntry(tokens []token) (_ []token, separator byte) {
	var addressSeen, inRoute bool
	var previous byte
	for {
		t := p.lexer.next()
		switch t.kind {
		case tokenEnd:
			return tokens, t.kind
		case ';':
			if previous == ':' && indexKind(tokens, '@') < 0 && strings.HasPrefix(p.lexer.text[t.end:], ">") {
				p.lexer.pos++ // an empty group as Outlook Express writes it: <Undisclosed-Recipient:;>
				return tokens[:0], t.kind
			}
			return tokens, t.kind
		case ',':
			if !inRoute {
				return tokens, t.kind
			}
		case ':':
			if !addressSeen {
				tokens = tokens[:0]
				continue
			}
			inRoute = false
		case '@', '<', '>':
			addressSeen = true
			inRoute = t.kind == '@' && (inRoute || previous == '<')
		}
		previous = t.kind
		if len(tokens) == maxEntryTokens {
			tokens[len(tokens)-1] = token{'<', t.start, t.end} // no valid entry ends so
			continue
		}
		tokens = append(tokens, t)
	}
}

// add appends to entries what the tokens spell.
func (p *listParser) add(entries []ListEntry, tokens []token, separator byte) []ListEntry {
	surnames := p.surnames
	p.surnames = 0
	if len(tokens) == 0 || len(tokens) == 1 && trimUnseen(p.text(tokens[0])) == "" {
		return entries
	}
	name, spec := p.splitName(tokens)
	address := p.addrSpec(spec)
	if address == "" {
		if separator == ',' && p.couldBeSurname(tokens) {
			p.surnames = min(surnames+1, maxSurnames)
		}
		return append(entries, ListEntry{Start: tokens[0].start, End: tokens[len(tokens)-1].end})
	}
	if len(name) > 0 && name[0].kind == tokenAtom {
		entries = entries[:len(entries)-surnames]
	}
	for i, t := range name {
		// This may be no name, but recipients that stray quotes have captured.
		if t.kind == tokenQuoted && strings.Contains(p.text(t), "@") && (touchesWord(name, i) || p.hasStrayQuote()) {
			entries = append(entries, ListEntry{Start: t.start, End: t.end})
		}
	}
	return append(entries, ListEntry{address, spec[0].start, spec[len(spec)-1].end})
}

// touchesWord reports whether no space parts a token from a word beside it. Two
// stray quotes pair up, but leave that mark.
func touchesWord(tokens []token, i int) bool {
	return i > 0 && tokens[i-1].end == tokens[i].start || i+1 < len(tokens) && tokens[i].end == tokens[i+1].start
}

// trimUnseen trims the no-break spaces and direction marks that come along when
// an address is copied from a page or a spreadsheet.
func trimUnseen(s string) string {
	s = strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || r >= utf8.RuneSelf && unicode.Is(unicode.Cf, r) })
	if !utf8.ValidString(s) {
		const noBreakSpace = "\xa0" // in the ISO 8859 and Windows charsets
		s = strings.TrimSuffix(strings.TrimPrefix(s, noBreakSpace), noBreakSpace)
	}
	return s
}

func (p *listParser) text(t token) string { return p.lexer.text[t.start:t.end] }

// splitName parts the display name from the address. The address is empty when
// the entry could mean more than one.
func (p *listParser) splitName(tokens []token) (name, spec []token) {
	open := indexKind(tokens, '<')
	if open < 0 {
		return nil, tokens
	}
	name, spec = tokens[:open], tokens[open+1:]
	end := indexKind(spec, '>')
	if end < 0 || indexKind(spec, '<') >= 0 || indexKind(spec[end:], '@') >= 0 {
		return nil, nil
	}
	spec = spec[:end]
	if len(spec) > 0 && spec[0].kind == '@' { // an obsolete source route (RFC 5322, 4.4)
		spec = spec[indexKind(spec, ':')+1:]
	}
	return name, spec
}

// addrSpec returns the mailbox that tokens spell, or "".
func (p *listParser) addrSpec(tokens []token) Address {
	at := indexKind(tokens, '@')
	if at < 1 || at == len(tokens)-1 {
		return ""
	}
	spelled := p.lexer.text[tokens[0].start:tokens[len(tokens)-1].end]
	if address, err := parseAddress(spelled); err == nil {
		return address
	}
	if address, err := parseAddress(trimUnseen(spelled)); err == nil {
		return address
	}
	// The obsolete syntax allows comments and space round each dot, and quotes round each word.
	local, quoted := p.joinWords(tokens[:at])
	domain, quotedDomain := p.joinWords(tokens[at+1:])
	if quotedDomain {
		return ""
	}
	if quoted {
		local = quoteLocal(local)
	}
	address, _ := parseAddress(local + "@" + domain)
	return address
}

// joinWords returns the text of words that have a dot between each two, or "".
func (p *listParser) joinWords(tokens []token) (joined string, quoted bool) {
	var out strings.Builder
	needDot := false
	for _, t := range tokens {
		word := p.text(t)
		if needDot && word[0] != '.' {
			return "", false
		}
		needDot = word[len(word)-1] != '.'
		if t.kind == tokenQuoted {
			word, _ = unquote(strings.ReplaceAll(word, "\r\n", ""))
			quoted = true
		} else if t.kind != tokenAtom && t.kind != tokenLiteral {
			return "", false
		}
		out.WriteString(word)
	}
	return out.String(), quoted
}

// couldBeSurname is false for text that looks more like a mistyped address.
func (p *listParser) couldBeSurname(tokens []token) bool {
	for _, t := range tokens {
		if t.kind == '@' && p.lexer.trailByte(t.start) {
			continue
		}
		if t.kind != tokenAtom && t.kind != tokenLiteral {
			return false
		}
		word := p.text(t)
		if dot := strings.LastIndexByte(word, '.'); dot > 1 && dot < len(word)-2 && !strings.HasPrefix(word, "=?") {
			return false
		}
	}
	return true
}

func indexKind(tokens []token, kind byte) int {
	return slices.IndexFunc(tokens, func(t token) bool { return t.kind == kind })
}
