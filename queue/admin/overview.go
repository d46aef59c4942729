package admin

import (
	"context"
	"net/http"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/queue"
)

// patience is how long mail may wait its turn before the overview remarks on it.
const patience = time.Minute

type overview struct {
	frame
	Summary queue.Summary
	// Troubled and Held are what needs attention.
	Troubled []queue.HopSummary
	Held     []held
	Chart    chart
}

// held is the mail in one state that is not moving, and the reason for its oldest.
type held struct {
	State  queue.State
	Count  int
	Reason string
}

func (h *Handler) overviewPage(w http.ResponseWriter, r *http.Request) error {
	p := formParams(w, r)
	page := overview{frame: newFrame("Overview", "overview", p)}
	page.Live = p.flag("live")
	err := p.check()
	if err != nil {
		return err
	}
	if page.Summary, err = h.cfg.Queue.Summarize(r.Context(), queue.Filter{}); err != nil {
		return err
	}
	var slow []queue.HopSummary
	for _, hop := range page.Summary.Hops {
		behind := hop.States[queue.StateReady] > 0 && time.Since(hop.Oldest) > patience
		if hop.Down || hop.Suspended {
			page.Troubled = append(page.Troubled, hop)
		} else if hop.States[queue.StateRetry] > 0 || behind {
			slow = append(slow, hop)
		}
	}
	page.Troubled = append(page.Troubled, slow...)
	if page.Held, err = h.findHeld(r.Context(), page.Summary.States); err != nil {
		return err
	}
	page.Chart = newChart(h.recent.lastHour(page.Now))
	return h.render(w, http.StatusOK, "overview", page)
}

func (h *Handler) findHeld(ctx context.Context, counts map[queue.State]int) (all []held, err error) {
	for _, state := range queue.States() {
		if counts[state] == 0 || state == queue.StateReady || state == queue.StateRetry {
			continue
		}
		oldest, err := h.cfg.Queue.List(ctx, queue.Filter{States: []queue.State{state}}, queue.Page{Limit: 1})
		if err != nil {
			return nil, err
		}
		for _, e := range oldest {
			if state != queue.StateSubmitted || e.Reason != "" || time.Since(e.Queued) > patience {
				all = append(all, held{state, counts[state], e.Reason})
			}
		}
	}
	return all, nil
}

func (h *Handler) badmailPage(w http.ResponseWriter, r *http.Request) error {
	p := formParams(w, r)
	page := struct {
		frame
		Badmail List[queue.Badmail]
		Files   []Event
	}{frame: newFrame("Badmail", "badmail", p), Files: h.recent.refusedFiles()}
	var err error
	if page.Badmail, err = h.badmail(r.Context(), p); err != nil {
		return err
	}
	return h.render(w, http.StatusOK, "badmail", page)
}

func (h *Handler) pipelinePage(w http.ResponseWriter, r *http.Request) error {
	p := formParams(w, r)
	page := struct {
		frame
		Agents []agent.Info
		Lowest int
	}{frame: newFrame("Pipeline", "pipeline", p), Agents: h.cfg.Pipeline.Agents()}
	if err := p.check(); err != nil {
		return err
	}
	for _, a := range page.Agents {
		page.Lowest = max(page.Lowest, a.Priority)
	}
	return h.render(w, http.StatusOK, "pipeline", page)
}
