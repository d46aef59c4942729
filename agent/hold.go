package agent

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// The keys of the properties that say who quarantined a message, and why.
const (
	PropertyQuarantineAgent  = "mailroot.quarantine.agent"
	PropertyQuarantineReason = "mailroot.quarantine.reason"
)

// These properties outlive a process in queues and exports, so their form is fixed.
const (
	propertyPrefix    = "mailroot."
	propertyReleased  = "mailroot.quarantine.released"
	propertyProgress  = "mailroot.progress"
	propertyForwarded = "mailroot.forwarded"
	propertyBypass    = "mailroot.bypass"
	propertyRequire   = "mailroot.require."
)

// Release marks quarantined mail so that the verdict which held it does not hold it
// again. Another agent, or the same one with another reason, still can. It does
// nothing to other mail.
func Release(env *envelope.Envelope) {
	agent, held := env.Properties[PropertyQuarantineAgent]
	if !held {
		return
	}
	mark := fingerprint(agent, env.Properties[PropertyQuarantineReason])
	env.SetProperty(propertyReleased, strings.TrimSpace(env.Properties[propertyReleased]+" "+mark))
	delete(env.Properties, PropertyQuarantineAgent)
	delete(env.Properties, PropertyQuarantineReason)
}

// Released reports whether the calling agent once held this message for the given
// reason, and [Release] let it go. For a rejection, the reason is the reply, such as
// "550 5.7.1 Blocked".
//
// The pipeline overrules such a verdict by itself. An agent needs to ask only if it
// has work left after the point at which it would return.
func (m *Mail) Released(reason string) bool {
	marks := m.Envelope.Properties[propertyReleased]
	return marks != "" && strings.Contains(marks, fingerprint(m.family.job.stand.agent.name, storable(reason)))
}

// fingerprint stands for a pair of texts in a property, without showing them.
func fingerprint(a, b string) string {
	sum := sha256.Sum256([]byte(a + "\x00" + b))
	return fmt.Sprintf("%x", sum[:16])
}

// storable returns a reason in a form that any store gives back unchanged.
func storable(reason string) string {
	const maxReason = 1000
	return strings.ToValidUTF8(reason[:min(len(reason), maxReason)], "?")
}

// progress is how far a held message got. It lets the message go on from there, so
// that no agent makes its edits or copies twice and no mailbox is forwarded twice.
type progress struct {
	Done       []string                       `json:"done,omitempty"`
	Recipients map[envelope.Address]savedLine `json:"recipients,omitempty"`
	// Hops is the number of Received fields. With another, the message has come in anew.
	Hops int `json:"hops,omitempty"`
	// Holds are the later verdicts of its SMTP conversation, which nobody can ask for again.
	Holds []savedHold `json:"holds,omitempty"`
}

type savedHold struct {
	Agent  string `json:"agent"`
	Reason string `json:"reason"`
}

// holdNext ends m with the first of the verdicts that wait for it, if there is one.
func (m *Mail) holdNext() {
	if m.ending == nil && len(m.holds) > 0 {
		m.end(m.holds[0])
		m.holds = m.holds[1:]
	}
}

type savedLine struct {
	How      How              `json:"how,omitempty"`
	Given    envelope.Address `json:"given,omitempty"`
	Via      envelope.Address `json:"via,omitempty"`
	Agent    string           `json:"agent,omitempty"`
	Resolved bool             `json:"resolved,omitempty"`
	Override string           `json:"override,omitempty"`
	Hop      string           `json:"hop,omitempty"`
}

func (s *stand) key() string { return s.hook.String() + " " + s.agent.name }

// saveProgress records in m's properties how far it got.
func (m *Mail) saveProgress() {
	saved := progress{Done: slices.Clone(m.done), Recipients: map[envelope.Address]savedLine{}, Hops: hops(&m.Message.Header)}
	for _, e := range m.holds {
		hold := savedHold{e.agent, storable(e.reason)}
		if (e.agent != m.ending.agent || e.reason != m.ending.reason) && !slices.Contains(saved.Holds, hold) {
			saved.Holds = append(saved.Holds, hold)
		}
	}
	for _, s := range m.family.passed[:m.ending.passed] {
		// A view is not stored, so whoever made it has to make it again.
		if s.hook.inCategorizer() && !slices.Contains(m.viewers, s) && !slices.Contains(m.done, s.key()) {
			saved.Done = append(saved.Done, s.key())
		}
	}
	for i, l := range m.lines {
		entry := savedLine{Resolved: l.resolved, Override: l.override}
		if l.How != Addressed || l.Given != l.address {
			entry.How, entry.Given, entry.Via, entry.Agent = l.How, l.Given, l.Via, l.Agent
		}
		if hop := m.Envelope.Recipients[i].Hop; hop != l.tableHop {
			entry.Hop = hop
		}
		if entry != (savedLine{}) {
			saved.Recipients[l.address] = entry
		}
	}
	if len(saved.Done)+len(saved.Recipients)+len(saved.Holds) > 0 {
		text, _ := json.Marshal(saved) // plain values cannot fail
		m.Envelope.SetProperty(propertyProgress, string(text))
	}
}

// resume takes up what saveProgress left. If that is unreadable, m starts afresh.
func (m *Mail) resume() {
	properties := m.Envelope.Properties
	text := properties[propertyProgress]
	delete(properties, propertyProgress)
	delete(properties, PropertyQuarantineAgent)
	delete(properties, PropertyQuarantineReason)
	var saved progress
	if text == "" || json.Unmarshal([]byte(text), &saved) != nil {
		return
	}
	for _, hold := range saved.Holds {
		m.holds = append(m.holds, ending{fate: FateQuarantine, status: heldStatus(), agent: hold.Agent, reason: hold.Reason})
	}
	m.holdNext()
	// A replayed export may have been edited, or come from a gateway with other rules.
	stayed := saved.Hops == hops(&m.Message.Header)
	if stayed {
		m.done = saved.Done
	}
	for i := range m.lines {
		l := &m.lines[i]
		entry := saved.Recipients[l.address]
		if stayed {
			l.resolved, l.override, m.Envelope.Recipients[i].Hop = entry.Resolved, entry.Override, entry.Hop
		}
		if entry.How != "" {
			l.Provenance = Provenance{How: entry.How, Given: entry.Given, Via: entry.Via, Agent: entry.Agent}
		}
	}
}
