package admin

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

const (
	rowsPerPage = 50
	// maxSurveyed bounds the work of finding what the matches have in common.
	maxSurveyed   = 200_000
	surveyPage    = 2000
	maxFacetItems = 5
)

type searchPage struct {
	frame
	Filter     url.Values
	Conditions []condition
	Hops       []queue.HopSummary
	survey
	Entries     []queue.Entry
	After, Next string
	Verbs       []verb
	// Tracked is set if there is a history, and Searched if it was asked.
	Tracked, Searched bool
	Past              []story
	PastError         error
}

// A condition is one part of a filter, as it was given.
type condition struct {
	Name, Label string
	Values      []string
}

func describe(filter url.Values) (given []condition) {
	for _, c := range conditions {
		if filter.Has(c.Name) {
			given = append(given, condition{c.Name, c.Label, filter[c.Name]})
		}
	}
	return given
}

func (h *Handler) messagesPage(w http.ResponseWriter, r *http.Request) error {
	ctx, p := r.Context(), formParams(w, r)
	filter := p.filter()
	page := searchPage{frame: newFrame("Messages", "messages", p), Filter: p.filterValues(), After: p.text("after"), Tracked: h.cfg.History != nil}
	if err := p.check(); err != nil {
		return err
	}
	page.Search, page.Conditions = filter.Text, describe(page.Filter)
	whole, err := h.cfg.Queue.Summarize(ctx, queue.Filter{})
	if err != nil {
		return err
	}
	if page.survey, err = h.survey(ctx, filter, page.Filter); err != nil {
		return err
	}
	page.Hops, page.Verbs, page.Entries = whole.Hops, verbsFor(page.States), page.first
	if page.After != "" {
		if page.Entries, err = h.cfg.Queue.List(ctx, filter, queue.Page{After: page.After, Limit: rowsPerPage + 1}); err != nil {
			return err
		}
	}
	if len(page.Entries) > rowsPerPage {
		page.Entries, page.Next = page.Entries[:rowsPerPage], page.Entries[rowsPerPage-1].ID
	}
	// The history knows nothing of the other conditions, so it answers only a plain search.
	text := cmp.Or(filter.Text, string(filter.Recipient), string(filter.Sender), page.Filter.Get("id"))
	if page.Searched = page.Tracked && text != "" && len(page.Filter) == 1 && page.After == ""; page.Searched {
		var events []envelope.Event
		events, page.PastError = h.history(ctx, text, time.Time{}, time.Time{}, rowsPerPage)
		page.Past = stories(events)
	}
	return h.render(w, http.StatusOK, "messages", page)
}

// A survey says what the entries that match have in common, which is how a flood
// is told from the good mail around it.
type survey struct {
	Count, Surveyed int
	States          map[queue.State]int
	Facets          []facet
	first           []queue.Entry
}

// A facet is the commonest values of one condition.
type facet struct {
	Name, Label string
	Items       []facetItem
	valueOf     func(queue.Entry) string
	counts      map[string]int
}

type facetItem struct {
	Value string
	Count int
}

func newFacets() []facet {
	return []facet{
		{Name: "sender_domain", Label: "Sender domains", valueOf: func(e queue.Entry) string { return e.Envelope.Sender.Domain() }},
		{Name: "sender", Label: "Senders", valueOf: func(e queue.Entry) string { return string(cmp.Or(e.Envelope.Sender, queue.NullSender)) }},
		{Name: "account", Label: "Accounts", valueOf: func(e queue.Entry) string { return e.Envelope.Origin.Account }},
		{Name: "text", Label: "Subjects", valueOf: func(e queue.Entry) string { return e.Subject }},
		{Name: "recipient_domain", Label: "Recipient domains", valueOf: func(e queue.Entry) string {
			if len(e.Envelope.Recipients) == 0 {
				return ""
			}
			return e.Envelope.Recipients[0].Address.Domain()
		}},
		{Name: "error", Label: "Errors", valueOf: func(e queue.Entry) string { return e.Reason }},
	}
}

func (h *Handler) survey(ctx context.Context, filter queue.Filter, given url.Values) (survey, error) {
	s := survey{States: map[queue.State]int{}, Facets: slices.DeleteFunc(newFacets(), func(f facet) bool { return given.Has(f.Name) })}
	for page := (queue.Page{Limit: surveyPage}); ; {
		entries, err := h.cfg.Queue.List(ctx, filter, page)
		if err != nil {
			return s, err
		}
		if s.add(entries); len(entries) < surveyPage {
			break
		}
		if s.Surveyed >= maxSurveyed {
			summary, err := h.cfg.Queue.Summarize(ctx, filter)
			if err != nil {
				return s, err
			}
			s.Count, s.States = summary.Count, summary.States
			break
		}
		page.After = entries[len(entries)-1].ID
	}
	for i := range s.Facets {
		s.Facets[i].rank()
	}
	s.Facets = slices.DeleteFunc(s.Facets, func(f facet) bool { return len(f.Items) == 0 })
	return s, nil
}

func (s *survey) add(entries []queue.Entry) {
	if s.Surveyed == 0 {
		s.first = entries[:min(len(entries), rowsPerPage+1)]
	}
	s.Surveyed += len(entries)
	s.Count = s.Surveyed
	for _, e := range entries {
		s.States[e.State]++
		for i := range s.Facets {
			s.Facets[i].add(e)
		}
	}
}

func (f *facet) add(e queue.Entry) {
	if f.counts == nil {
		f.counts = map[string]int{}
	}
	if value := f.valueOf(e); value != "" {
		f.counts[value]++
	}
}

// rank leaves out what occurs once, which the list itself shows as well.
func (f *facet) rank() {
	maps.DeleteFunc(f.counts, func(_ string, count int) bool { return count < 2 })
	for value, count := range f.counts {
		f.Items = append(f.Items, facetItem{value, count})
	}
	slices.SortFunc(f.Items, func(a, b facetItem) int { return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Value, b.Value)) })
	f.Items = f.Items[:min(len(f.Items), maxFacetItems)]
}
