package admin

import (
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

const (
	flowMinutes     = 60
	maxRefusedFiles = 100
)

// A flow counts the events of one minute.
type flow struct {
	minute                                int64
	Accepted, Delivered, Deferred, Failed int
}

// recent is what the viewer remembers of the event stream.
type recent struct {
	mu      sync.Mutex
	flows   [flowMinutes]flow
	refused []Event
}

func (r *recent) record(e *envelope.Event, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	minute := now.Unix() / 60
	f := &r.flows[minute%flowMinutes]
	if f.minute != minute {
		*f = flow{minute: minute}
	}
	switch {
	case e.Kind == envelope.EventBadmail && e.Stage == envelope.StageDirectory:
		file := newEvent(*e)
		file.Recipients = slices.Clone(file.Recipients[:min(len(file.Recipients), 100)])
		r.refused = slices.Insert(r.refused[:min(len(r.refused), maxRefusedFiles-1)], 0, file)
	case e.Stage != envelope.StageQueue:
	case e.Kind == envelope.EventSubmit:
		f.Accepted++
	case e.Kind == envelope.EventSend, e.Kind == envelope.EventDeliver:
		f.Delivered++
	case e.Kind == envelope.EventDefer:
		f.Deferred++
	case e.Kind == envelope.EventFail:
		f.Failed++
	}
}

// lastHour returns a flow for each minute, oldest first.
func (r *recent) lastHour(now time.Time) []flow {
	r.mu.Lock()
	defer r.mu.Unlock()
	flows := make([]flow, flowMinutes)
	for i := range flows {
		flows[i].minute = now.Unix()/60 - int64(flowMinutes-1-i)
		if f := r.flows[flows[i].minute%flowMinutes]; f.minute == flows[i].minute {
			flows[i] = f
		}
	}
	return flows
}

// refusedFiles returns the latest files that a watcher set aside, newest first.
func (r *recent) refusedFiles() []Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	return append([]Event{}, r.refused...)
}
