package rules

import (
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

const (
	fieldSCL = "X-MS-Exchange-Organization-SCL"

	// The rewrite package leaves here what it replaced.
	propertyOldSender = "rewrite.sender"
	propertyOldFrom   = "rewrite.from"
)

// facts are what tests have worked out from a branch's header and envelope. They are
// forgotten whenever a rule has acted.
type facts struct {
	texts       memo[string, []*text]
	addresses   memo[string, []envelope.Address]
	senderLists memo[SenderLocation, []envelope.Address]
	provenances []agent.Provenance
}

type memo[K comparable, V any] map[K]V

func (m *memo[K, V]) get(key K, compute func() V) V {
	value, known := (*m)[key]
	if !known {
		if value = compute(); *m == nil {
			*m = memo[K, V]{}
		}
		(*m)[key] = value
	}
	return value
}

// fieldTexts returns the text of every field of that name, as readers differ on which
// one they show.
func (b *branch) fieldTexts(name string) []*text {
	return b.texts.get(name, func() (texts []*text) {
		for field := range b.m.Message.Header.Fields() {
			if field.Is(name) {
				texts = append(texts, b.text(field.Text()))
			}
		}
		return texts
	})
}

// text returns the one text for a short string.
func (p *pass) text(s string) *text {
	return p.known.get(s, func() *text { return p.set.index.read(s) })
}

func (p *pass) addressText(a envelope.Address) *text { return p.text(string(a)) }

func (p *pass) anyAddress(list []envelope.Address, match matcher) bool {
	return slices.ContainsFunc(list, func(a envelope.Address) bool { return match(p.addressText(a)) })
}

func (b *branch) fieldAddresses(name string) []envelope.Address {
	return b.addresses.get(name, func() []envelope.Address { return b.m.Message.Header.Addresses(name) })
}

func (b *branch) senders(in SenderLocation) []envelope.Address {
	return b.senderLists.get(in, func() (list []envelope.Address) {
		env := b.m.Envelope
		if in != InEnvelope {
			list = slices.Concat(b.fieldAddresses("From"), b.fieldAddresses("Sender"))
			for entry := range envelope.ParseAddressList(env.Properties[propertyOldFrom]) {
				list = append(list, entry.Address)
			}
		}
		if in != InHeader || len(list) == 0 {
			list = append(list, env.Sender, envelope.Address(env.Properties[propertyOldSender]))
		}
		return slices.DeleteFunc(list, func(a envelope.Address) bool { return a == "" })
	})
}

func (b *branch) provenance() []agent.Provenance {
	if b.provenances == nil {
		b.provenances = b.m.Provenance()
	}
	return b.provenances
}

func importanceOf(header *envelope.Header) Importance {
	switch stated := Importance(strings.ToLower(header.Get("Importance"))); stated {
	case ImportanceLow, ImportanceNormal, ImportanceHigh:
		return stated
	}
	switch level, _, _ := strings.Cut(header.Get("X-Priority"), " "); level {
	case "1", "2":
		return ImportanceHigh
	case "4", "5":
		return ImportanceLow
	}
	return ImportanceNormal
}
