package rules

import (
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/origin"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/envelope"
)

const fieldSCL = "X-MS-Exchange-Organization-SCL"

// facts are what tests have worked out from a branch's header and envelope. They are
// forgotten whenever a rule has acted.
type facts struct {
	texts       memo[string, []*search.Text]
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
func (b *branch) fieldTexts(name string) []*search.Text {
	return b.texts.get(name, func() (texts []*search.Text) {
		for field := range b.m.Message.Header.Fields() {
			if field.Is(name) {
				texts = append(texts, b.text(field.Text()))
			}
		}
		return texts
	})
}

// text returns the one text for a short string.
func (p *pass) text(s string) *search.Text {
	return p.known.get(s, func() *search.Text { return p.set.index.Read(s) })
}

func (p *pass) addressText(a envelope.Address) *search.Text { return p.text(string(a)) }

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
			list = slices.Concat(b.fieldAddresses("From"), b.fieldAddresses("Sender"), origin.OldAuthors(env))
		}
		if in != InHeader || len(list) == 0 {
			list = append(list, env.Sender, origin.OldSender(env))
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
