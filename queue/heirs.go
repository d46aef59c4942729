package queue

import (
	"slices"

	"github.com/mailroot/mailroot/internal/store"
)

// heirs lets a verb follow a submitted item that the pipeline replaces before the
// verb can claim it. The new items have their IDs before they are committed, so
// they can appear behind the place that the verb has reached.
type heirs struct {
	// watched has the Envelope.ID of each submitted item that is chosen and not yet claimed.
	watched map[store.ID]string
	// escaped has the Envelope.IDs of those that could not be claimed, and met the
	// items with such an ID that have come up since.
	escaped map[string]bool
	met     map[store.ID]bool
	// leads are the watched items that have gone, and whose heirs are still to be looked for.
	leads []store.ID
}

func newHeirs() heirs {
	return heirs{watched: map[store.ID]string{}, escaped: map[string]bool{}, met: map[store.ID]bool{}}
}

func (h *heirs) watch(it *item) {
	if it.state() == StateSubmitted {
		h.watched[it.ID] = it.env.ID
	}
}

// noteClaims learns what came of claiming ids.
func (h *heirs) noteClaims(ids []store.ID, claims []store.Claim, busy []store.ID) {
	for _, claim := range claims {
		delete(h.watched, claim.ID)
	}
	for _, id := range ids {
		envelopeID, watched := h.watched[id]
		if !watched {
			continue
		}
		if h.escaped[envelopeID], h.met[id] = true, true; !slices.Contains(busy, id) {
			h.leads = append(h.leads, id)
			delete(h.watched, id)
		}
	}
}

// takeLead returns the ID after which heirs may lie, if any are to be looked for.
func (h *heirs) takeLead() (after store.ID, look bool) {
	if look = len(h.leads) > 0; look {
		after, h.leads = slices.MinFunc(h.leads, store.ID.Compare), nil
	}
	return after, look
}

// isNew is false of an heir that has come up before.
func (h *heirs) isNew(it *item) bool { return !h.escaped[it.env.ID] || h.isNewHeir(it) }

func (h *heirs) isNewHeir(it *item) bool {
	if !h.escaped[it.env.ID] || h.met[it.ID] {
		return false
	}
	h.met[it.ID] = true
	return true
}
