package smtpd

import (
	"net/netip"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/product"
)

// parseHeader reads the lines above the first empty one. If none of them is a field,
// the message has no header, and they are its text. A mix is refused: a Bcc or an
// organization's field below the bad line would pass for text here, and for a field
// somewhere else.
func parseHeader(block string) (header envelope.Header, isText bool, err error) {
	block = strings.TrimPrefix(block, "\uFEFF")
	if header, err = envelope.ParseHeader(block); err == nil {
		return header, false, nil
	}
	if separator, rest, _ := strings.Cut(block, "\n"); strings.HasPrefix(separator, "From ") && rest != "" { // from an mbox file
		if header, err := envelope.ParseHeader(rest); err == nil {
			return header, false, nil
		}
	}
	for line := range strings.Lines(block) {
		if _, notField := envelope.ParseField(strings.TrimLeft(line, spaces)); notField == nil {
			return header, false, refusal(550, "5.6.0", "Malformed header: "+err.Error())
		}
	}
	return header, true, nil
}

// stamp applies the header firewall, completes a submission (RFC 6409, 8), and adds
// the Received field.
func (s *session) stamp(header envelope.Header) (envelope.Header, error) {
	client, date := &s.receiver.Client, product.Date(s.now())
	if _, trusted := findNetwork(s.TrustedNetworks, client.Remote.Addr()); !trusted {
		header.DeleteFunc(firewall.IsOrganization)
	}
	if !client.Anonymous() {
		header.DeleteFunc(firewall.IsBlind)
		if err := s.complete(&header, date); err != nil {
			return header, err
		}
	}
	return header, header.Prepend("Received", s.received(date))
}

func (s *session) complete(header *envelope.Header, date string) error {
	if header.Get("Message-Id") == "" {
		// The envelope's ID would not do: a host's own need not be unique for ever.
		if err := header.Set("Message-Id", "<"+product.NewID()+"@"+s.hostname+">"); err != nil {
			return err
		}
	}
	if header.Get("Date") == "" {
		return header.Set("Date", date)
	}
	return nil
}

// received returns the value of a Received field (RFC 5321, 4.4). Whatever the client
// gave is left out unless it has no character that means something there.
func (s *session) received(date string) string {
	client := &s.receiver.Client
	literal, name := addressLiteral(client.Remote.Addr()), client.Helo
	if !product.IsDomain(name) {
		name = "unknown"
	}
	var out strings.Builder
	out.Grow(256)
	write := func(parts ...string) {
		for _, part := range parts {
			out.WriteString(part)
		}
	}
	write("from ", name)
	if literal != "" {
		write(" (", literal, ")")
	}
	write(" by ", s.hostname, " (", product.Name, ") with ", s.protocol())
	if client.TLS != nil {
		write(" (", describeTLS(client.TLS), ")")
	}
	if isAtom(s.envelope.ID) {
		write(" id ", s.envelope.ID)
	}
	// With several, it would tell each of the others (RFC 5321, 7.2).
	if to := string(s.firstRecipient); len(s.envelope.Recipients) == 1 && charset.IsASCII(to) && to[0] != '"' {
		write(" for <", to, ">")
	}
	write("; ", date)
	return out.String()
}

// protocol returns the name of RFC 3848 or RFC 6531, 3.7.3.
func (s *session) protocol() string {
	name := "ESMTP"
	switch {
	case s.envelope.SMTPUTF8:
		name = "UTF8SMTP"
	case !s.extended && s.receiver.Client.TLS == nil:
		return "SMTP"
	}
	switch {
	case s.receiver.Client.Account != "":
		return name + "SA"
	case s.receiver.Client.TLS != nil:
		return name + "S"
	}
	return name
}

func addressLiteral(ip netip.Addr) string {
	switch {
	case ip.Is4():
		return "[" + ip.String() + "]"
	case ip.Is6():
		return "[IPv6:" + ip.String() + "]"
	}
	return ""
}

// isAtom reports whether an ID, which a host or a hook may have made, can stand in a
// reply and a Received field.
func isAtom(id string) bool {
	const maxID = 100
	return id != "" && len(id) <= maxID && !strings.ContainsFunc(id, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`()<>[]:;@\,."`, r)
	})
}
