package agent

import (
	"errors"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// reconcile checks what a hook did to m, and brings the lines up to date with its
// edits of Envelope.Recipients. An error has already failed the job.
func (m *Mail) reconcile() error {
	j := m.family.job
	if m.Envelope == nil || m.Message == nil {
		return j.fail(errors.New("the hook left no envelope or no message"))
	}
	if m.Envelope.Sender != m.family.envelope.Sender {
		if err := checkSender(m.Envelope.Sender); err != nil {
			return j.fail(err)
		}
	}
	unchanged := func(r envelope.Recipient, l line) bool { return r.Address == l.address }
	if slices.EqualFunc(m.Envelope.Recipients, m.lines, unchanged) {
		return nil
	}
	return j.fail(m.align())
}

// align gives each recipient the line of the one that it was, or replaced.
func (m *Mail) align() error {
	recipients := m.Envelope.Recipients
	kept, replaced, removed := match(m.lines, recipients)
	var aligned roster
	for i, r := range recipients {
		if kept[i] >= 0 {
			aligned.add(r, m.lines[kept[i]])
			continue
		}
		if err := checkAddresses(r.Address); err != nil {
			return err
		}
		if from := replaced[i]; len(from) > 0 {
			aligned.add(m.redirected(r, combine(from)))
		} else {
			aligned.add(m.added(r))
		}
	}
	if len(removed) > 0 {
		m.family.job.note(envelope.EventDrop, envelope.StageAgent, nil, m.Message, m.about("", removed...))
	}
	m.setRoster(aligned)
	m.mergeDuplicates()
	return nil
}

// match compares the recipients before and after an edit, as a diff does. For each
// of after it gives its index in before, or else -1 and the lines that it replaced.
func match(before []line, after []envelope.Recipient) (kept []int, replaced map[int][]line, removed []envelope.Address) {
	places := make(map[envelope.Address]int, len(before))
	for i, l := range before {
		places[l.address.Canonical()] = i
	}
	kept, replaced = make([]int, len(after)), map[int][]line{}
	survives, named := make([]bool, len(before)), make([]bool, len(before))
	for i, r := range after {
		kept[i] = -1
		if place, ok := places[r.Address.Canonical()]; ok {
			kept[i], survives[place] = place, true
		}
	}

	// A gap is a run of changes, and is known by the survivor that it follows.
	fresh, gap := map[int][]int{}, -1
	for i, r := range after {
		place, known := places[envelope.Address(r.Original.Address).Canonical()]
		switch {
		case kept[i] >= 0:
			gap = kept[i]
		case known && !survives[place]:
			replaced[i], named[place] = []line{before[place]}, true
		default:
			fresh[gap] = append(fresh[gap], i)
		}
	}
	gap, nth := -1, 0
	for i, l := range before {
		switch heirs := fresh[gap]; {
		case survives[i]:
			gap, nth = i, 0
		case named[i]:
		case len(heirs) == 0:
			removed = append(removed, l.address)
		default:
			heir := heirs[min(nth, len(heirs)-1)]
			replaced[heir] = append(replaced[heir], l)
			nth++
		}
	}
	return kept, replaced, removed
}
