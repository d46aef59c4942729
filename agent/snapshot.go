package agent

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
)

// A snapshot is a Mail as a list of facts, so that two can be compared.
type snapshot struct {
	hook  Hook
	forks int
	facts []string
}

func takeSnapshot(m *Mail, hook Hook) *snapshot {
	s := &snapshot{hook: hook, forks: len(m.family.mails)}
	add := func(format string, args ...any) { s.facts = append(s.facts, fmt.Sprintf(format, args...)) }
	env := m.Envelope
	add("sender %q", env.Sender)
	add("parameters BODY=%q RET=%q ENVID=%q AUTH=%q SMTPUTF8=%t", env.Body, env.Return, env.EnvID, env.Auth, env.SMTPUTF8)
	for i, r := range env.Recipients {
		fact := fmt.Appendf(nil, "recipient %q", r.Address)
		for _, detail := range [][2]string{{"NOTIFY", r.Notify.String()}, {"ORCPT", r.Original.Address}, {"hop", r.Hop}, {"override", m.lines[i].override}} {
			if detail[1] != "" {
				fact = fmt.Appendf(fact, " %s=%q", detail[0], detail[1])
			}
		}
		add("%s", fact)
	}
	for _, key := range slices.Sorted(maps.Keys(env.Properties)) {
		add("property %q = %q", key, env.Properties[key])
	}
	for field := range m.Message.Header.Fields() {
		add("field %q", field.Name()+": "+field.Value())
	}
	digest := sha256.New()
	if _, err := m.Message.Body.WriteTo(digest); err != nil {
		add("body that cannot be read")
	} else {
		add("body of %d bytes, SHA-256 %x", m.Message.Body.Size(), digest.Sum(nil)[:8])
	}
	for _, e := range m.holds {
		add("verdict %s: %q", e.fate, e.reason)
	}
	if e := m.ending; e != nil {
		add("verdict %s: %q", cmp.Or(e.fate, actionDiscard), e.reason)
	}
	for _, f := range m.family.job.families {
		if f.depth > m.family.depth {
			add("submitted message %q", f.envelope.ID)
		}
	}
	return s
}

// changesTo lists the facts that went, and then those that came.
func (s *snapshot) changesTo(later *snapshot) []string {
	return append(missing("- ", s.facts, later.facts), missing("+ ", later.facts, s.facts)...)
}

func missing(mark string, facts, from []string) (list []string) {
	counts := map[string]int{}
	for _, fact := range from {
		counts[fact]++
	}
	for _, fact := range facts {
		if counts[fact]--; counts[fact] < 0 {
			list = append(list, mark+fact)
		}
	}
	return list
}
