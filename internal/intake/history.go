package intake

import (
	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/receipt"
)

// A history is what this watcher remembers of its attempts on a claimed file.
type history struct {
	announced   bool
	failures    int
	unavailable bool   // the last failure was the transport's, not the file's
	reason      string // the last one that was logged

	note    string    // the name of the progress file, if there may be one
	unsaved *progress // what could not be written there
	tickets []*receipt.Ticket
}

// givesWay reports whether the file goes to the back of the line, so that mail
// that keeps failing cannot starve the rest. It keeps its place through a short
// outage, but not for ever, as it may be the cause.
func (h *history) givesWay() bool {
	const probes = 4
	return h != nil && h.failures > 0 && (!h.unavailable || h.failures%probes == 0)
}

// keep holds a ticket until the file is deleted. A failed Send can leave receipts
// too, for copies that a pipeline made, but its repeats leave no new ones.
func (h *history) keep(ticket *receipt.Ticket, accepted bool) {
	const maxFailed = 4
	if accepted || len(h.tickets) < maxFailed {
		h.tickets = append(h.tickets, ticket)
	}
}

func (h *history) removeNote(dir *claim.Dir) {
	if h.note != "" {
		_ = dir.RemoveNote(h.note) // it does no harm, and the next start tries again
		h.note = ""
	}
}
