package envelope

import (
	"slices"
	"strings"
)

// A ListEntry is one member of an address list.
type ListEntry struct {
	// Address is empty if the entry is not a valid mailbox.
	Address Address
	// Start and End are byte offsets into the list. They enclose the address
	// without its name and brackets, or the whole entry if it is invalid.
	Start, End int
}

// ParseAddressList finds the mailboxes in the value of a field such as To,
// folded or not, in time linear in its length. It never fails as a whole: an
// entry that is not a mailbox is returned without an Address, so that the caller
// can say so.
//
// Beyond RFC 5322, 3.4 and 4.4, it accepts what people type: semicolons as
// separators, an unquoted "Doe, Jane <jane@example.com>", and names in any
// charset. Where an entry has angle brackets, only what they hold counts.
func ParseAddressList(list string) []ListEntry {
	p := listParser{lexer: newAddressLexer(list)}
	var buffer [16]token
	for more := true; more; {
		var tokens []token
		var separator byte
		tokens, separator = p.readEntry(buffer[:0])
		p.add(tokens, separator)
		more = separator != tokenEnd
	}
	if p.lexer.unclosedQuote && len(p.swallowed) > 0 {
		p.entries = append(p.entries, p.swallowed...)
		slices.SortStableFunc(p.entries, func(a, b ListEntry) int { return a.Start - b.Start })
	}
	return p.entries
}

// maxEntryTokens bounds the memory of one entry. A mailbox has far fewer.
const maxEntryTokens = 1024

type listParser struct {
	lexer   addressLexer
	entries []ListEntry
	// surnames counts the last entries that may prove to be the start of an
	// unquoted name with a comma in it.
	surnames int
	// swallowed lists quoted names that hold an @. If the list's quotes do not
	// pair up, those may be recipients that a stray quote has captured.
	swallowed []ListEntry
}

// readEntry reads up to the next separator, dropping a group's name.
func (p *listParser) readEntry(tokens []token) (_ []token, separator byte) {
	var addressSeen, inRoute bool
	var previous byte
	for {
		t := p.lexer.next()
		switch t.kind {
		case tokenEnd, ';':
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

func (p *listParser) add(tokens []token, separator byte) {
	surnames := p.surnames
	p.surnames = 0
	if len(tokens) == 0 {
		return
	}
	name, spec := p.splitName(tokens)
	address := p.addrSpec(spec)
	if address == "" {
		p.entries = append(p.entries, ListEntry{Start: tokens[0].start, End: tokens[len(tokens)-1].end})
		if separator == ',' && p.couldBeSurname(tokens) {
			p.surnames = surnames + 1
		}
		return
	}
	if len(name) > 0 && name[0].kind == tokenAtom {
		p.entries = p.entries[:len(p.entries)-surnames]
	}
	for _, t := range name {
		if t.kind == tokenQuoted && strings.Contains(p.text(t), "@") {
			p.swallowed = append(p.swallowed, ListEntry{Start: t.start, End: t.end})
		}
	}
	p.entries = append(p.entries, ListEntry{address, spec[0].start, spec[len(spec)-1].end})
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
