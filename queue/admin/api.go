package admin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"unicode"
	"unicode/utf16"

	"github.com/mailroot/mailroot/queue"
)

const (
	defaultPageSize = 100
	maxPageSize     = 10_000
)

func (h *Handler) apiRoutes() map[string]route {
	routes := map[string]route{
		"summary":       query(h.summary),
		"entries":       query(h.entries),
		"entry":         query(h.entry),
		"badmail":       query(h.badmail),
		"refused-files": query(h.refusedFiles),
		"history":       query(h.events),
		"agents":        query(h.agents),
	}
	for _, v := range verbs {
		routes[v.Name] = route{http.MethodPost, func(w http.ResponseWriter, r *http.Request) error { return h.serveVerb(w, r, v) }}
	}
	for name := range toggles {
		routes[name] = route{http.MethodPost, func(w http.ResponseWriter, r *http.Request) error {
			if err := h.flip(r, name, apiParams(w, r)); err != nil {
				return err
			}
			return writeJSON(w, http.StatusOK, Result{Changed: 1})
		}}
	}
	return routes
}

func query[T any](answer func(context.Context, *params) (T, error)) route {
	return route{http.MethodGet, func(w http.ResponseWriter, r *http.Request) error {
		body, err := answer(r.Context(), apiParams(w, r))
		if err != nil {
			return err
		}
		return writeJSON(w, http.StatusOK, body)
	}}
}

func (h *Handler) serveVerb(w http.ResponseWriter, r *http.Request, v verb) error {
	p := apiParams(w, r)
	o := order{Verb: v, filter: p.filter()}
	if o.filter.DryRun = p.flag("dry_run"); v.Name == "redirect" {
		o.To = p.required("to")
	}
	if err := p.check(); err != nil {
		return err
	}
	if v.Name == "export" && !o.filter.DryRun {
		return h.export(w, r, o.filter)
	}
	result, err := h.carryOut(r, o)
	if err != nil {
		result.Error = err.Error()
		return writeJSON(w, h.statusOf(r, err), result)
	}
	return writeJSON(w, http.StatusOK, result)
}

func (h *Handler) summary(ctx context.Context, p *params) (Summary, error) {
	filter := p.filter()
	if err := p.check(); err != nil {
		return Summary{}, err
	}
	summary, err := h.cfg.Queue.Summarize(ctx, filter)
	return newSummary(summary), err
}

func (h *Handler) entries(ctx context.Context, p *params) (List[Entry], error) {
	filter, page := p.filter(), p.page()
	if err := p.check(); err != nil {
		return List[Entry]{}, err
	}
	entries, err := h.cfg.Queue.List(ctx, filter, page)
	return paged(each(entries, newEntry), page, func(e Entry) string { return e.ID }), err
}

func paged[T any](items []T, page queue.Page, key func(T) string) List[T] {
	list := List[T]{Items: items}
	if len(items) == min(cmp.Or(page.Limit, defaultPageSize), maxPageSize) {
		list.Next = key(items[len(items)-1])
	}
	return list
}

func (h *Handler) entry(ctx context.Context, p *params) (Entry, error) {
	id := p.required("id")
	if err := p.check(); err != nil {
		return Entry{}, err
	}
	return h.show(ctx, id)
}

func (h *Handler) show(ctx context.Context, id string) (Entry, error) {
	found, header, err := h.cfg.Queue.Show(ctx, id)
	if err != nil {
		return Entry{}, err
	}
	entry := newEntry(found)
	entry.Properties, entry.Header = found.Envelope.Properties, header.String()
	return entry, nil
}

func (h *Handler) badmail(ctx context.Context, p *params) (List[queue.Badmail], error) {
	page := p.page()
	if err := p.check(); err != nil {
		return List[queue.Badmail]{}, err
	}
	items, err := h.cfg.Queue.Badmail(ctx, page)
	return paged(append([]queue.Badmail{}, items...), page, func(b queue.Badmail) string { return b.Name }), err
}

func (h *Handler) refusedFiles(_ context.Context, p *params) (List[Event], error) {
	return List[Event]{Items: h.recent.refusedFiles()}, p.check()
}

func (h *Handler) events(ctx context.Context, p *params) (List[Event], error) {
	text, since, until, limit := p.text("text"), p.time("since"), p.time("until"), p.number("limit")
	if err := p.check(); err != nil {
		return List[Event]{}, err
	}
	events, err := h.history(ctx, text, since, until, limit)
	return List[Event]{Items: each(events, newEvent)}, err
}

func (h *Handler) agents(_ context.Context, p *params) (List[Agent], error) {
	return List[Agent]{Items: each(h.cfg.Pipeline.Agents(), newAgent)}, p.check()
}

func (h *Handler) failJSON(w http.ResponseWriter, r *http.Request, err error) {
	_ = writeJSON(w, h.statusOf(r, err), map[string]string{"error": err.Error()}) // strings always encode
}

// writeJSON escapes all that does not print, as the answer is often read in a terminal.
func writeJSON(w http.ResponseWriter, status int, body any) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	for _, r := range string(encoded) {
		if unicode.IsGraphic(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	out.WriteByte('\n')
	send(w, status, "application/json", out.Bytes())
	return nil
}

func send(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has gone cannot be told
}
