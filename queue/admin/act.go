package admin

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/mailroot/mailroot/queue"
)

func findVerb(name string) (verb, bool) {
	if at := slices.IndexFunc(verbs, func(v verb) bool { return v.Name == name }); at >= 0 {
		return verbs[at], true
	}
	return verb{}, false
}

// verbsFor returns the verbs that would act on some of the counted entries.
func verbsFor(counts map[queue.State]int) []verb {
	return slices.DeleteFunc(slices.Clone(verbs), func(v verb) bool {
		return v.states != nil && !slices.ContainsFunc(v.states, func(s queue.State) bool { return counts[s] > 0 })
	})
}

// An action is an order from the viewer, which may yet need confirming.
type action struct {
	frame
	order
	Filter url.Values
	// Picks are the entries that were ticked, and Back the kind of page that asked.
	Picks []string
	Back  string
	// Counted is when the confirmation was shown, and zero before that.
	Counted time.Time

	Conditions []condition
	Result     Result
	Entries    []queue.Entry
	Hops       []string
}

// Everything reports whether nothing narrows the order.
func (a *action) Everything() bool { return len(a.Filter) == 0 && len(a.Picks) == 0 }

// Return is the page that asked, with the given parameters added.
func (a *action) Return(changes ...any) string {
	switch a.Back {
	case "overview":
		return link("./", nil, changes...)
	case "message":
		return link("message", url.Values{"id": a.Filter["id"]}, changes...)
	}
	return link("messages", a.Filter, changes...)
}

// act takes every form of the viewer.
func (h *Handler) act(w http.ResponseWriter, r *http.Request) error {
	p := formParams(w, r)
	name := p.required("verb")
	if t, ok := toggles[name]; ok {
		err := h.flip(r, name, p)
		if err == nil {
			seeOther(w, t.page)
		}
		return err
	}
	v, ok := findVerb(name)
	if !ok {
		p.fail("%.40q is not a verb", name)
	}
	asked := &action{
		order: order{Verb: v, filter: p.filter()}, Filter: p.filterValues(),
		Picks: p.list("pick"), Back: p.text("back"), Counted: p.time("counted"),
	}
	if v.Name == "redirect" {
		asked.To = p.text("to")
	}
	if err := p.check(); err != nil {
		return err
	}
	if len(asked.Picks) > 0 {
		asked.filter.IDs = asked.Picks
	}
	switch {
	case !asked.Counted.IsZero():
		if asked.Everything() && !asked.filter.All {
			return invalid("nothing was done, as there is no condition and the box for the whole queue was not ticked")
		}
		asked.filter = asOf(asked.filter, asked.Counted)
	case v.Name != "retry" && (!v.Harmless || len(asked.Picks) == 0):
		return h.confirm(w, r, asked)
	}
	return h.obey(w, r, asked)
}

// asOf keeps a filter to the mail that had the right age when it was counted, so
// that what has come in since is not acted on unseen.
func asOf(f queue.Filter, counted time.Time) queue.Filter {
	since := max(time.Since(counted), 0)
	if f.OlderThan += since; f.NewerThan > 0 {
		f.NewerThan += since
	}
	return f
}

func (h *Handler) obey(w http.ResponseWriter, r *http.Request, asked *action) error {
	if asked.Verb.Name == "export" {
		return h.export(w, r, asked.filter)
	}
	result, err := h.carryOut(r, asked.order)
	if err != nil && result.Changed > 0 {
		return refuse(h.statusOf(r, err), "it stopped after %s: %v", counted(result.Changed, "message"), err)
	}
	if err == nil {
		seeOther(w, asked.Return("done", asked.Verb.Name, "changed", result.Changed, "skipped", result.Skipped, "in_flight", result.InFlight))
	}
	return err
}

// confirm shows the count of a dry run, and a sample.
func (h *Handler) confirm(w http.ResponseWriter, r *http.Request, asked *action) (err error) {
	const sample = 8
	asked.frame = frame{Title: asked.Verb.Label, Section: "messages", Now: time.Now()}
	asked.Counted, asked.Conditions = asked.Now.UTC(), describe(asked.Filter)
	dry := asked.order
	if dry.filter.DryRun, dry.filter.All = true, true; dry.Verb.Name == "redirect" {
		if asked.Hops, err = h.configuredHops(r.Context()); err != nil {
			return err
		}
		dry.To = cmp.Or(asked.Hops...) // the count is the same for any
	}
	if asked.Result, err = h.carryOut(r, dry); err != nil {
		return err
	}
	if len(dry.filter.States) == 0 {
		dry.filter.States = dry.Verb.states
	}
	if asked.Entries, err = h.cfg.Queue.List(r.Context(), dry.filter, queue.Page{Limit: sample}); err != nil {
		return err
	}
	return h.render(w, http.StatusOK, "confirm", asked)
}

// configuredHops leaves out the hops that only old entries name.
func (h *Handler) configuredHops(ctx context.Context) (names []string, err error) {
	probe := queue.Filter{States: []queue.State{queue.StateDamaged}, DryRun: true}
	summary, err := h.cfg.Queue.Summarize(ctx, probe)
	for _, hop := range summary.Hops {
		if _, err := h.cfg.Queue.Redirect(ctx, probe, hop.Name); err == nil {
			names = append(names, hop.Name)
		}
	}
	return names, err
}
