package agent

import (
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// Require marks the message as needing something done, such as "protect.encrypt".
// Until some agent calls [Mail.Satisfy], the pipeline defers it rather than deliver
// it. The mark is a property, so it follows the message from a listener through a
// queue, and holds even if the agent that would clear it is disabled.
//
// Reports on a marked message carry only its header: Require sets Envelope.Return.
func (m *Mail) Require(name string) {
	j := m.family.job
	m.Envelope.SetProperty(propertyRequire+name, j.stand.agent.name)
	m.Envelope.Return = envelope.ReturnHeaders
	j.marked.Store(true)
}

// Required reports whether the message has the mark.
func (m *Mail) Required(name string) bool {
	_, marked := m.Envelope.Properties[propertyRequire+name]
	return marked
}

// Satisfy clears the mark.
func (m *Mail) Satisfy(name string) { delete(m.Envelope.Properties, propertyRequire+name) }

// obligation returns the key of one of env's marks, or "".
func obligation(env *envelope.Envelope) string {
	for key := range env.Properties {
		if strings.HasPrefix(key, propertyRequire) {
			return key
		}
	}
	return ""
}

func inheritObligations(env, parent *envelope.Envelope) {
	for key, agent := range parent.Properties {
		if strings.HasPrefix(key, propertyRequire) {
			env.SetProperty(key, agent)
			env.Return = envelope.ReturnHeaders
		}
	}
}

// checkObligations returns the Deferral for mail that may not leave yet, or nil.
func checkObligations(env *envelope.Envelope) error {
	key := obligation(env)
	if key == "" {
		return nil
	}
	return deferral(nil, fmt.Errorf("agent %q requires %q, and no agent has seen to it: enable the one that does",
		env.Properties[key], strings.TrimPrefix(key, propertyRequire)))
}
