package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
)

// maxNesting bounds a chain of groups and forwards that never repeats an address.
const maxNesting = 100

// A resolver replaces the recipients of one Mail with the mailboxes that they lead to.
type resolver struct {
	m       *Mail
	entries map[envelope.Address]*Entry // nil for an address that is not found
	found   roster
	failed  map[envelope.Status]*roster
	order   []envelope.Status
	// forwarded has a fingerprint for each forward by a mailbox that keeps a copy. It is
	// true if an earlier pass made it, as when the mailbox's own copy is resubmitted.
	forwarded map[string]bool

	// These are about one recipient at a time.
	seen map[envelope.Address]bool
	path []*Entry
}

var errTooManyMembers = errors.New("too many members")

func directoryDown(cause error) *Deferral {
	d := deferral(nil, fmt.Errorf("look up a recipient: %w", cause))
	d.Status.Enhanced, d.Status.Text = "4.4.3", "Directory unavailable"
	return d
}

// resolve deals with those recipients that are not resolved yet.
func (m *Mail) resolve(ctx context.Context) error {
	if !slices.ContainsFunc(m.lines, func(l line) bool { return !l.resolved }) {
		return nil
	}
	r := resolver{m: m, entries: map[envelope.Address]*Entry{}, failed: map[envelope.Status]*roster{}, forwarded: m.forwards()}
	if err := r.replaceAliases(ctx); err != nil {
		return directoryDown(err)
	}
	var expanded []dsn.Outcome
	for i, recipient := range m.Envelope.Recipients {
		if m.lines[i].resolved {
			r.found.add(recipient, m.lines[i])
			continue
		}
		before := len(r.found.lines)
		if err := r.resolve(ctx, recipient, m.lines[i]); err != nil {
			return directoryDown(err)
		}
		if found := r.found.recipients[before:]; len(found) > 0 && recipient.Notify.Wants(envelope.NotifySuccess) &&
			!slices.ContainsFunc(found, func(r envelope.Recipient) bool { return r.Notify.Wants(envelope.NotifySuccess) }) {
			expanded = append(expanded, dsn.Outcome{Recipient: recipient, Action: dsn.Expanded})
		}
	}
	if len(r.forwarded) > 0 {
		m.Envelope.SetProperty(propertyForwarded, strings.Join(slices.Sorted(maps.Keys(r.forwarded)), " "))
	}
	m.setRoster(r.found)
	m.mergeDuplicates()
	m.reportExpansion(expanded)
	m.forkForOwners()
	for _, status := range r.order {
		failed := m.branch(*r.failed[status])
		failed.mergeDuplicates()
		failed.end(ending{fate: FateFail, status: &status})
		failed.forkForOwners()
	}
	return nil
}

// replaceAliases comes before expansion, so that a sender cannot have a large group
// expanded once for each way to spell it.
func (r *resolver) replaceAliases(ctx context.Context) error {
	m := r.m
	for i := range m.lines {
		if m.lines[i].resolved {
			continue
		}
		recipient := &m.Envelope.Recipients[i]
		if _, err := r.identify(ctx, recipient); err != nil {
			return err
		}
		m.lines[i].address = recipient.Address
	}
	m.mergeDuplicates()
	return nil
}

// identify gives the recipient its primary address, and returns its entry or nil.
func (r *resolver) identify(ctx context.Context, recipient *envelope.Recipient) (*Entry, error) {
	entry, err := r.lookup(ctx, recipient.Address)
	if entry != nil && entry.Address.Canonical() != recipient.Address.Canonical() {
		r.note(envelope.EventResolve, recipient.Address, entry.Address)
		keepOriginal(recipient, recipient.Address)
		recipient.Address, r.entries[entry.Address] = entry.Address, entry
	}
	return entry, err
}

func (r *resolver) resolve(ctx context.Context, recipient envelope.Recipient, l line) error {
	r.seen, r.path = map[envelope.Address]bool{}, r.path[:0]
	before := len(r.found.lines)
	err := r.visit(ctx, recipient, l)
	if errors.Is(err, errTooManyMembers) {
		r.found = roster{r.found.recipients[:before], r.found.lines[:before]}
		r.fail(recipient, l, 550, "5.5.3", "The group has too many members")
		return nil
	}
	return err
}

func (r *resolver) visit(ctx context.Context, recipient envelope.Recipient, l line) error {
	j := r.m.family.job
	entry, err := r.identify(ctx, &recipient)
	switch {
	case err != nil:
		return err
	case entry == nil && j.p.organization.knowsAll(recipient.Address):
		r.fail(recipient, l, 550, "5.1.1", "User unknown")
		return nil
	case entry == nil:
		entry = &Entry{Address: recipient.Address}
	}
	if len(r.path) >= maxNesting || r.closesForwardingLoop(entry) {
		r.fail(recipient, l, 554, "5.4.6", "The recipient's mail is forwarded in a loop")
		return nil
	}
	if r.seen[entry.Address.Canonical()] {
		return nil
	}
	if r.seen[entry.Address.Canonical()] = true; exceeds(len(r.seen)-1, j.p.config.MaxRecipients) {
		return errTooManyMembers
	}
	if !entry.isGroup() && (entry.KeepCopy || len(entry.ForwardTo) == 0) {
		l.resolved = true
		r.found.add(recipient, l)
	} else if len(entry.Members)+len(entry.ForwardTo) == 0 && len(r.path) == 0 {
		r.fail(recipient, l, 550, "5.2.4", "The group has no members")
	}
	return r.follow(ctx, entry, recipient, l)
}

// follow visits a group's members, or those to whom a mailbox forwards.
func (r *resolver) follow(ctx context.Context, entry *Entry, recipient envelope.Recipient, l line) error {
	kind, targets := envelope.EventRedirect, entry.ForwardTo
	l.How, l.Via = Forwarded, entry.Address
	if entry.isGroup() {
		kind, targets, l.How = envelope.EventExpand, entry.Members, Expanded
	} else if entry.KeepCopy {
		targets = r.newForwards(entry)
	}
	if len(targets) == 0 {
		return nil
	}
	r.note(kind, entry.Address, targets...)
	keepOriginal(&recipient, entry.Address)
	if len(targets) > 1 || entry.isGroup() || entry.KeepCopy {
		recipient.Notify = withoutSuccess(recipient.Notify) // RFC 3461, 5.2.7.3
	}
	switch {
	case entry.NoReports:
		recipient.Notify, l.unblamed, l.owner = envelope.NotifyNever, true, ""
	case entry.Owner != "" && r.m.Envelope.Sender != "": // a report must keep its null sender
		recipient.Notify, l.unblamed, l.owner = envelope.NotifyFailure, true, entry.Owner
	}
	r.path = append(r.path, entry)
	for _, recipient.Address = range targets {
		if err := r.visit(ctx, recipient, l); err != nil {
			return err
		}
	}
	r.path = r.path[:len(r.path)-1]
	return nil
}

func (m *Mail) forwards() map[string]bool {
	marks := map[string]bool{}
	for mark := range strings.FieldsSeq(m.Envelope.Properties[propertyForwarded]) {
		marks[mark] = false
	}
	for mark := range strings.FieldsSeq(m.family.envelope.Properties[propertyForwarded]) {
		marks[mark] = true
	}
	return marks
}

// newForwards returns the targets to which the mailbox has not yet sent this message.
func (r *resolver) newForwards(entry *Entry) (targets []envelope.Address) {
	for _, target := range entry.ForwardTo {
		if mark := fingerprint(string(entry.Address), string(target)); !r.forwarded[mark] {
			r.forwarded[mark], targets = false, append(targets, target)
		}
	}
	return targets
}

func withoutSuccess(n envelope.Notify) envelope.Notify {
	if n == envelope.NotifySuccess {
		return envelope.NotifyNever
	}
	return n &^ envelope.NotifySuccess
}

// closesForwardingLoop reports whether entry is reached again through mailboxes
// that keep no copy. Any other cycle delivers once.
func (r *resolver) closesForwardingLoop(entry *Entry) bool {
	for _, step := range slices.Backward(r.path) {
		if step.isGroup() || step.KeepCopy {
			return false
		}
		if step.Address.Canonical() == entry.Address.Canonical() {
			return true
		}
	}
	return false
}

func (r *resolver) lookup(ctx context.Context, address envelope.Address) (*Entry, error) {
	j := r.m.family.job
	entry, known := r.entries[address]
	if known || !j.p.organization.covers(address) {
		return entry, nil
	}
	err := j.supervisor.call(ctx, j.p.lookups, func(ctx context.Context) error {
		found, err := j.p.organization.Lookup(ctx, address)
		if err != nil {
			return err
		}
		if entry = &found; found.Address == address && !found.isGroup() && len(found.ForwardTo) == 0 {
			return nil
		}
		if err := found.check(); err != nil {
			return fmt.Errorf("mend the entry for %q: %w", address, err)
		}
		return nil
	})
	if err != nil && !errors.Is(err, ErrNotFound) {
		return nil, err
	}
	r.entries[address] = entry
	return entry, nil
}

func (r *resolver) fail(recipient envelope.Recipient, l line, code int, enhanced envelope.EnhancedCode, text string) {
	status := envelope.Status{Code: code, Enhanced: enhanced, Text: text}
	if r.failed[status] == nil {
		r.failed[status], r.order = &roster{}, append(r.order, status)
	}
	r.failed[status].add(recipient, l)
}

func (r *resolver) note(kind envelope.EventKind, related envelope.Address, recipients ...envelope.Address) {
	r.m.family.job.note(kind, envelope.StageRouting, nil, r.m.Message, r.m.about(related, recipients...))
}

// forkForOwners gives the members of each group with an owner a fork from that owner.
func (m *Mail) forkForOwners() {
	if !slices.ContainsFunc(m.lines, func(l line) bool { return l.owner != "" }) {
		return
	}
	for _, fork := range m.partition(func(i int) string { return string(m.lines[i].owner) }) {
		fork.Envelope.Sender, fork.Envelope.EnvID = fork.lines[0].owner, ""
		for i := range fork.lines {
			fork.lines[i].owner = ""
		}
		m.family.job.note(envelope.EventFork, envelope.StageRouting, fork.Envelope, fork.Message, func(*envelope.Event) {})
	}
}

// reportExpansion tells a sender who asked to hear of success that the trail ends
// here, since reports from each member would show who they are.
func (m *Mail) reportExpansion(outcomes []dsn.Outcome) {
	j := m.family.job
	if len(outcomes) == 0 || m.Envelope.Origin.Anonymous() && !j.p.config.ReportAnonymous {
		return
	}
	if env, msg, err := j.p.config.Reporter.Report(m.Envelope, m.Message, outcomes); err == nil {
		j.admit(env, msg, m.family.depth+1)
		j.note(envelope.EventReport, envelope.StageRouting, env, msg, func(e *envelope.Event) { e.Reference = m.Envelope.ID })
	}
}
