package agent

import (
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

// Provenance says how a recipient came to be there.
type Provenance struct {
	// How is the last step that led to it.
	How How
	// Given is the address that the sender gave, or that an agent added, from which
	// it all started. Look for this one in To and Cc.
	Given envelope.Address
	// Via is the group that was expanded, the mailbox that forwarded, or the address
	// that was redirected, in the last step.
	Via envelope.Address
	// Agent names the agent that added or redirected it at any step, if one did.
	Agent string
}

// How is a way for a recipient to come about.
type How string

// The ways.
const (
	Addressed  How = "addressed"  // by the sender, perhaps under an alias
	Expanded   How = "expanded"   // from a group
	Forwarded  How = "forwarded"  // by a mailbox
	Redirected How = "redirected" // by an agent, in place of another
	Added      How = "added"      // by an agent
)

// A line is what the pipeline knows of one recipient.
type line struct {
	Provenance
	address envelope.Address
	// given holds the indexes of the caller's recipients that it stands for. It is
	// never changed in place, and is empty for a copy that an agent made.
	given    []int
	unblamed bool             // its failure is not the sender's business
	owner    envelope.Address // who is to get its reports, until it has its own fork
	resolved bool
	override string // the domain to route by
	routed   bool
	tableHop string // the hop that the routes chose
}

// A roster is recipients with their lines.
type roster struct {
	recipients []envelope.Recipient
	lines      []line
}

func (r *roster) add(recipient envelope.Recipient, l line) {
	l.address = recipient.Address
	r.recipients, r.lines = append(r.recipients, recipient), append(r.lines, l)
}

func (m *Mail) setRoster(r roster) { m.Envelope.Recipients, m.lines = r.recipients, r.lines }

// Provenance returns how each recipient came to be there. It is indexed like
// Envelope.Recipients.
func (m *Mail) Provenance() []Provenance {
	if m.reconcile() != nil {
		return make([]Provenance, len(m.Envelope.Recipients))
	}
	list := make([]Provenance, len(m.lines))
	for i := range m.lines {
		list[i] = m.lines[i].Provenance
	}
	return list
}

// AddRecipients sends blind copies to those addresses that are not yet recipients.
// They are resolved and routed before the next agent, if the others have been. They
// ask for no reports, so the sender does not learn of them.
func (m *Mail) AddRecipients(addresses ...envelope.Address) error {
	if err := errors.Join(checkAddresses(addresses...), m.reconcile()); err != nil {
		return err
	}
	r := roster{m.Envelope.Recipients, m.lines}
	for _, address := range addresses {
		r.add(m.added(envelope.Recipient{Address: address}))
	}
	m.setRoster(r)
	m.mergeDuplicates()
	return nil
}

// RemoveRecipients takes the given recipients off the message, under a verdict of
// their own: [Reject] to tell the sender, [Discard] or nil not to, or [Quarantine].
// An address that is no recipient is ignored.
func (m *Mail) RemoveRecipients(verdict error, addresses ...envelope.Address) {
	if verdict == nil {
		verdict = Discard("recipient removed")
	}
	unwanted := make(map[envelope.Address]bool, len(addresses))
	for _, address := range addresses {
		unwanted[address.Canonical()] = true
	}
	if m.reconcile() != nil {
		return
	}
	fork := m.split(func(i int) bool { return unwanted[m.lines[i].address.Canonical()] })
	if fork != nil {
		fork.conclude(verdict)
	}
}

// Redirect sends the message to the given addresses in place of all its recipients.
// If one of them fails, the sender hears of it. To redirect only some, use [Mail.Fork].
func (m *Mail) Redirect(addresses ...envelope.Address) error {
	if len(addresses) == 0 {
		return errors.New("redirect: no address was given")
	}
	if err := errors.Join(checkAddresses(addresses...), m.reconcile()); err != nil || len(m.lines) == 0 {
		return err
	}
	var r roster
	from := combine(m.lines)
	model := m.Envelope.Recipients[slices.IndexFunc(m.lines, func(l line) bool { return l.address == from.address })]
	for _, address := range addresses {
		r.add(m.redirected(envelope.Recipient{Address: address, Notify: model.Notify, Original: model.Original}, from))
	}
	m.setRoster(r)
	m.mergeDuplicates()
	return nil
}

func (m *Mail) added(r envelope.Recipient) (envelope.Recipient, line) {
	r.Notify, r.Original = envelope.NotifyNever, envelope.OriginalRecipient{}
	return r, line{Provenance: Provenance{How: Added, Given: r.Address, Agent: m.family.job.stand.agent.name}}
}

func (m *Mail) redirected(r envelope.Recipient, from line) (envelope.Recipient, line) {
	j := m.family.job
	if from.How == Added || len(from.given) == 0 && m.family.depth == 0 { // still a blind copy
		r.Notify = envelope.NotifyNever
	}
	if r.Hop == from.tableHop {
		r.Hop = ""
	}
	keepOriginal(&r, from.address)
	j.note(envelope.EventRedirect, envelope.StageAgent, nil, m.Message, m.about(from.address, r.Address))
	provenance := Provenance{How: Redirected, Given: from.Given, Via: from.address, Agent: j.stand.agent.name}
	return r, line{Provenance: provenance, given: from.given, unblamed: from.unblamed, override: from.override}
}

// about fills in an event on some recipients, without the cost of listing all.
func (m *Mail) about(related envelope.Address, recipients ...envelope.Address) func(*envelope.Event) {
	return func(e *envelope.Event) {
		e.ID, e.Sender, e.Origin = m.Envelope.ID, m.Envelope.Sender, m.Envelope.Origin
		e.Related, e.Recipients = related, slices.Clone(recipients)
	}
}

// keepOriginal puts the address that r replaces in ORCPT, unless that has one.
func keepOriginal(r *envelope.Recipient, replaced envelope.Address) {
	if r.Original.Address != "" {
		return
	}
	r.Original = envelope.OriginalRecipient{Type: "rfc822", Address: string(replaced)}
	if !charset.IsASCII(replaced) {
		r.Original.Type = "utf-8" // RFC 6533, 3
	}
}

// rank says which of two lines for one mailbox speaks for it: the one that the
// sender knows best.
func (l *line) rank() int {
	switch {
	case l.How == Addressed && l.Agent == "":
		return 3
	case len(l.given) == 0:
		return 0
	case l.unblamed:
		return 1
	}
	return 2
}

// combine returns one line that stands for all that the lines stood for.
func combine(lines []line) line {
	best := lines[0]
	var given []int
	for _, l := range lines {
		if given = append(given, l.given...); l.rank() > best.rank() {
			best = l
		}
	}
	slices.Sort(given)
	best.given = slices.Compact(given)
	return best
}

// mergeDuplicates leaves each mailbox once, where it first stood.
func (m *Mail) mergeDuplicates() {
	if len(m.lines) < 2 {
		return
	}
	var merged roster
	places := make(map[envelope.Address]int, len(m.lines))
	duplicates := map[int][]line{}
	for i, l := range m.lines {
		place, seen := places[l.address.Canonical()]
		if !seen {
			places[l.address.Canonical()] = len(merged.lines)
			merged.add(m.Envelope.Recipients[i], l)
			continue
		}
		if l.rank() > merged.lines[place].rank() {
			merged.recipients[place], merged.lines[place], l = m.Envelope.Recipients[i], l, merged.lines[place]
		}
		duplicates[place] = append(duplicates[place], l)
	}
	for place, others := range duplicates {
		merged.lines[place] = combine(append([]line{merged.lines[place]}, others...))
	}
	m.setRoster(merged)
}

func checkAddresses(addresses ...envelope.Address) error {
	for _, address := range addresses {
		if _, err := envelope.ParseAddress(string(address)); err != nil {
			return fmt.Errorf("recipient: %w", err)
		}
	}
	return nil
}

func checkSender(sender envelope.Address) error {
	if sender == "" {
		return nil
	}
	if _, err := envelope.ParseAddress(string(sender)); err != nil {
		return fmt.Errorf("sender: %w", err)
	}
	return nil
}
