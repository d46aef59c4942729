package filter

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
)

type networks []netip.Prefix

func newNetworks(setting string, texts []string) (networks, error) {
	list := make(networks, len(texts))
	for i, text := range texts {
		var err error
		if list[i], err = addresses.ParseNetwork(text); err != nil {
			return nil, fmt.Errorf("%s[%d]: %w", setting, i, err)
		}
	}
	return list, nil
}

func (n networks) contains(ip netip.Addr) bool {
	return slices.ContainsFunc(n, func(network netip.Prefix) bool { return network.Contains(ip) })
}

// A peer is a host that handed mail on, with the name that it gave.
type peer struct {
	ip   netip.Addr
	helo string
}

func clientIP(s *agent.Session) netip.Addr { return s.Remote.Addr().Unmap().WithZone("") }

// origin returns the host that brought m to the first of the internal servers: the
// client, unless it is one of them. It stops at the first Received field that names an
// outsider or nobody, since the sender may have written those below.
func (n networks) origin(m *agent.Mail) (from peer, known bool) {
	if from = (peer{clientIP(m.Session), m.Session.Helo}); !n.contains(from.ip) {
		return from, from.ip.IsValid()
	}
	for _, received := range m.Message.Header.Values("Received") {
		if from = parseReceived(received); !n.contains(from.ip) {
			return from, from.ip.IsValid()
		}
	}
	return peer{}, false
}

// parseReceived reads the from clause (RFC 5321, 4.4). The word after "from" is mostly
// the client's own claim, even if it looks like an address, so an address in a comment
// wins. Of those the last wins, as servers write what they saw after what they heard.
func parseReceived(value string) peer {
	keyword, rest := cutWord(value)
	if !strings.EqualFold(keyword, "from") {
		return peer{}
	}
	var from peer
	if from.helo, rest = cutWord(rest); strings.HasPrefix(from.helo, "[") {
		from.ip = parseLiteral(from.helo) // Exim, for a client with no reverse name
	}
	for strings.HasPrefix(rest, "(") {
		var comment string
		comment, rest = cutComment(rest)
		from.readComment(strings.Fields(comment))
	}
	return from
}

func (p *peer) readComment(words []string) {
	if len(words) == 2 && (words[0] == "HELO" || words[0] == "EHLO") {
		p.helo = words[1] // qmail
		return
	}
	for i, word := range words {
		if name, ok := strings.CutPrefix(word, "helo="); ok { // Exim
			p.helo = name
			return
		}
		if ip := parseLiteral(word[strings.LastIndexByte(word, '@')+1:]); i < 2 && ip.IsValid() && !strings.Contains(word, "=") {
			p.ip = ip
		}
	}
}

// parseLiteral reads "192.0.2.1", "[192.0.2.1]:25" or "[IPv6:2001:db8::1]". For anything
// else the address is not valid.
func parseLiteral(text string) netip.Addr {
	if inner, ok := strings.CutPrefix(text, "["); ok {
		text, _, _ = strings.Cut(inner, "]")
	}
	ip, _ := netip.ParseAddr(strings.TrimPrefix(strings.ToLower(text), "ipv6:"))
	return ip.Unmap().WithZone("")
}

func cutWord(text string) (word, rest string) {
	end := strings.IndexAny(text, " \t")
	if end < 0 {
		return text, ""
	}
	return text[:end], strings.TrimLeft(text[end:], " \t")
}

// cutComment takes the comment, with those inside it, from the start of text.
func cutComment(text string) (comment, rest string) {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '(':
			depth++
		case ')':
			if depth--; depth == 0 {
				return text[1:i], strings.TrimLeft(text[i+1:], " \t")
			}
		}
	}
	return text[1:], ""
}
