package admin

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

const (
	maxEntriesShown = 20
	maxEventsShown  = 1000
)

// A story is what the history says of one message.
type story struct {
	ID, MessageID, Subject, File string
	Sender                       envelope.Address
	Last                         time.Time
	// Fates has the latest event of each recipient.
	Fates []fate
	index map[envelope.Address]int
}

type fate struct {
	Address envelope.Address
	Event   *envelope.Event
}

// stories groups events by message, the latest first.
func stories(events []envelope.Event) []story {
	var all []story
	index := map[string]int{}
	for i := range events {
		e := &events[i]
		at, seen := index[e.ID]
		if !seen || e.ID == "" {
			at, index[e.ID] = len(all), len(all)
			all = append(all, story{ID: e.ID, Sender: e.Sender, index: map[envelope.Address]int{}})
		}
		all[at].add(e)
	}
	slices.Reverse(all)
	return all
}

func (s *story) add(e *envelope.Event) {
	s.MessageID, s.Subject, s.File, s.Last = cmp.Or(s.MessageID, e.MessageID), cmp.Or(s.Subject, e.Subject), cmp.Or(s.File, e.File), e.Time
	// These may be logged after the outcome, or say nothing of it.
	minor := slices.Contains([]envelope.EventKind{envelope.EventReceive, envelope.EventSubmit, envelope.EventReport, envelope.EventAgent, envelope.EventFork}, e.Kind)
	addresses := e.Recipients
	if len(addresses) == 0 && len(s.Fates) == 0 && (!minor || e.ID == "") {
		addresses = []envelope.Address{""}
	}
	if at, ok := s.index[e.Related]; ok && e.Related != "" { // it gave way to the recipients
		s.Fates[at].Event = e
	}
	for _, address := range addresses {
		if at, seen := s.index[address]; !seen {
			s.index[address], s.Fates = len(s.Fates), append(s.Fates, fate{address, e})
		} else if !minor {
			s.Fates[at].Event = e
		}
	}
}

// Outcomes returns the distinct kinds among the fates.
func (s story) Outcomes() []envelope.EventKind {
	kinds := map[envelope.EventKind]bool{}
	for _, f := range s.Fates {
		kinds[f.Event.Kind] = true
	}
	return slices.Sorted(maps.Keys(kinds))
}

// Addresses returns every recipient that the message has had.
func (s story) Addresses() []envelope.Address {
	return each(s.Fates, func(f fate) envelope.Address { return f.Address })
}

// Why returns the reply or reason of a fate, a bad one before a good one.
func (s story) Why() (why string) {
	for _, f := range s.Fates {
		if e := f.Event; why == "" || e.Kind != envelope.EventSend && e.Kind != envelope.EventDeliver {
			why = cmp.Or(e.Reply, e.Reason, why)
		}
	}
	return why
}

type messagePage struct {
	frame
	story
	Entries      []shownEntry
	MoreEntries  bool
	Events       []envelope.Event
	Earlier      int
	Tracked      bool
	HistoryError error
}

type shownEntry struct {
	Entry
	Verbs []verb
}

// messagePage takes the ID of an entry or of an envelope, and shows the whole message.
func (h *Handler) messagePage(w http.ResponseWriter, r *http.Request) error {
	ctx, p := r.Context(), formParams(w, r)
	page, id := messagePage{frame: newFrame("Message", "messages", p), Tracked: h.cfg.History != nil}, p.required("id")
	err := p.check()
	if err != nil {
		return err
	}
	if page.Entries, page.MoreEntries, err = h.entriesOf(ctx, id); err != nil {
		return err
	}
	if len(page.Entries) > 0 {
		id = cmp.Or(page.Entries[0].EnvelopeID, id)
	}
	if page.Tracked {
		const namesakes = 10 // another message may have this ID as its Message-Id
		page.Events, page.HistoryError = h.history(ctx, id, time.Time{}, time.Time{}, namesakes)
	}
	page.tell(id)
	status := http.StatusOK
	if len(page.Entries) == 0 && len(page.Events) == 0 && page.Notice == "" {
		status = http.StatusNotFound
	}
	return h.render(w, status, "message", page)
}

func (page *messagePage) tell(id string) {
	if at := slices.IndexFunc(page.Events, func(e envelope.Event) bool { return e.QueueID == id }); at >= 0 {
		id = page.Events[at].ID
	}
	page.ID = id
	for _, s := range stories(page.Events) {
		if s.ID == id {
			page.story = s
		}
	}
	if len(page.Entries) > 0 {
		e := page.Entries[0]
		page.Subject, page.MessageID, page.Sender = e.Subject, e.MessageID, e.Sender
	}
	page.Earlier = max(len(page.Events)-maxEventsShown, 0)
	page.Events = page.Events[page.Earlier:]
}

// entriesOf looks for an entry's own ID first, as only that needs no scan.
func (h *Handler) entriesOf(ctx context.Context, id string) (shown []shownEntry, more bool, err error) {
	add := func(id string) error {
		entry, err := h.show(ctx, id)
		if err == nil {
			shown = append(shown, shownEntry{entry, verbsFor(map[queue.State]int{entry.State: 1})})
		}
		if errors.Is(err, queue.ErrNotFound) {
			return nil
		}
		return err
	}
	if err := add(id); err != nil || len(shown) > 0 {
		return shown, false, err
	}
	entries, err := h.cfg.Queue.List(ctx, queue.Filter{IDs: []string{id}}, queue.Page{Limit: maxEntriesShown + 1})
	for _, e := range entries[:min(len(entries), maxEntriesShown)] {
		err = cmp.Or(err, add(e.ID))
	}
	return shown, len(entries) > maxEntriesShown, err
}
