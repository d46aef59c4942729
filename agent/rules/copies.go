package rules

import (
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// sendCopies adds the recipients that rules asked for. It comes last so that each gets
// one copy however the message forked, and no rule redirects that copy or learns of it.
func (p *pass) sendCopies(root *agent.Mail, rootGoesOn bool) error {
	if !slices.ContainsFunc(p.survivors, func(b *branch) bool { return len(b.copies) > 0 }) {
		return nil
	}
	served := map[envelope.Address]bool{}
	for fork, held := range root.Forks() {
		for _, to := range fork.Envelope.Recipients {
			if !held && (fork != root || rootGoesOn) {
				served[to.Address.Canonical()] = true
			}
		}
	}
	// The branch that finished last is the one that the fewest rules singled out.
	for _, held := range []bool{false, true} {
		for _, b := range slices.Backward(p.survivors) {
			if held == (b.hold != nil) && len(b.copies) > 0 {
				if err := b.addCopies(served); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (b *branch) addCopies(served map[envelope.Address]bool) error {
	var fresh []envelope.Address
	for _, address := range b.copies {
		if !served[address.Canonical()] {
			served[address.Canonical()], fresh = true, append(fresh, address)
		}
	}
	return b.m.AddRecipients(fresh...)
}

// dropRepeats takes from each redirected fork those to whom another brings the very same
// message. Where rules made the two differ, both go. Forks from before this pass do not
// count, as a rule may yet stop them.
func (p *pass) dropRepeats() error {
	var plain, redirected []*agent.Mail
	for _, b := range p.survivors {
		if b.hold == nil && b.redirected {
			redirected = append(redirected, b.m)
		} else if b.hold == nil {
			plain = append(plain, b.m)
		}
	}
	if len(redirected) == 0 {
		return nil
	}
	served, versions := map[envelope.Address][]*agent.Mail{}, versions{}
	for i, fork := range slices.Concat(plain, redirected) {
		var repeats []envelope.Address
		for _, address := range fork.Envelope.Addresses() {
			others := served[address.Canonical()]
			if served[address.Canonical()] = append(others, fork); i < len(plain) {
				continue
			}
			if repeat, err := versions.among(fork, others); err != nil {
				return err
			} else if repeat {
				repeats = append(repeats, address)
			}
		}
		if len(repeats) > 0 {
			fork.RemoveRecipients(agent.Discard("redirected to someone who gets the same message already"), repeats...)
		}
	}
	return nil
}

// versions holds a digest of what each fork would deliver.
type versions map[*agent.Mail]string

// among reports whether one of the others would deliver what m would.
func (v versions) among(m *agent.Mail, others []*agent.Mail) (bool, error) {
	for _, other := range others {
		if err := cmp.Or(v.learn(m), v.learn(other)); err != nil || v[m] == v[other] {
			return err == nil, err
		}
	}
	return false, nil
}

func (v versions) learn(m *agent.Mail) error {
	if v[m] != "" {
		return nil
	}
	hash := sha256.New()
	_, err := m.Message.WriteTo(hash)
	v[m] = string(hash.Sum(nil)) + m.Envelope.Properties[propertyTemplate]
	return err
}
