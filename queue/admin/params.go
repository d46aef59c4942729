package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

// params are the arguments of a request, from its query, its JSON or its form.
// Nothing in them is passed over, since a condition that is dropped widens a
// removal: check fails for a name that nobody read, an empty value or a repeat.
type params struct {
	values url.Values
	known  []string
	err    error
}

// apiParams reads the query of a GET, or the JSON object of a POST.
func apiParams(w http.ResponseWriter, r *http.Request) *params {
	return readParams(w, r, parseJSON)
}

// formParams leaves out empty values, as a form sends each of its fields.
func formParams(w http.ResponseWriter, r *http.Request) *params {
	p := readParams(w, r, url.ParseQuery)
	for name, values := range p.values {
		for i := range values {
			values[i] = strings.TrimSpace(values[i])
		}
		if p.values[name] = slices.DeleteFunc(values, func(v string) bool { return v == "" }); len(p.values[name]) == 0 {
			delete(p.values, name)
		}
	}
	return p
}

func readParams(w http.ResponseWriter, r *http.Request, parseBody func(string) (url.Values, error)) *params {
	text, parse := r.URL.RawQuery, url.ParseQuery
	if r.Method == http.MethodPost {
		if text != "" {
			return &params{err: invalid("a POST takes its parameters in the body, not in the URL")}
		}
		var body []byte
		var err error
		if r.Body != nil { // nil in a request that never met a server
			body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodySize))
		}
		if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
			return &params{err: refuse(http.StatusRequestEntityTooLarge, "the body is larger than %d bytes", maxBodySize)}
		} else if err != nil {
			return &params{err: invalid("the body cannot be read: %v", err)}
		}
		text, parse = string(body), parseBody
	}
	values, err := parse(text)
	if err != nil {
		return &params{err: invalid("the parameters cannot be read: %v", err)}
	}
	return &params{values: values}
}

// parseJSON reads one flat object. Unmarshal would let a repeated name, a null or
// a name in another case pass in silence.
func parseJSON(text string) (url.Values, error) {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	if first, _ := decoder.Token(); first != json.Delim('{') || !json.Valid([]byte(text)) {
		return nil, errors.New("the body must be one JSON object")
	}
	values := url.Values{}
	for decoder.More() {
		token, err := decoder.Token()
		var value any
		if err = errors.Join(err, decoder.Decode(&value)); err != nil {
			return nil, err
		}
		name := fmt.Sprint(token)
		if values.Has(name) {
			return nil, fmt.Errorf("%.40q is given twice", name)
		}
		items, isList := value.([]any)
		if !isList || len(items) == 0 {
			items = []any{value}
		}
		for _, item := range items {
			switch item.(type) {
			case string, bool, json.Number:
				values.Add(name, fmt.Sprint(item))
			default:
				return nil, fmt.Errorf("%.40q cannot be null, an object or an empty list", name)
			}
		}
	}
	return values, nil
}

func (p *params) fail(format string, args ...any) {
	if p.err == nil {
		p.err = invalid(format, args...)
	}
}

// check is called once every parameter has been read, and before any is used.
func (p *params) check() error {
	for _, name := range slices.Sorted(maps.Keys(p.values)) {
		if !slices.Contains(p.known, name) {
			return invalid("unknown parameter %.40q: this route takes %v", name, p.known)
		}
	}
	return p.err
}

func (p *params) list(name string) []string {
	p.known = append(p.known, name)
	if slices.ContainsFunc(p.values[name], func(v string) bool { return strings.TrimSpace(v) == "" }) {
		p.fail("%s is empty: give it a value, or leave it out", name)
	}
	return p.values[name]
}

func (p *params) text(name string) string {
	if len(p.list(name)) > 1 {
		p.fail("%s takes one value", name)
	}
	return p.values.Get(name)
}

func (p *params) required(name string) string {
	if !p.values.Has(name) {
		p.fail("%s is required", name)
	}
	return p.text(name)
}

// parsed returns the zero value for a parameter that was not given.
func parsed[T any](p *params, name, want string, parse func(string) (T, error)) (value T) {
	if text := p.text(name); text != "" {
		var err error
		if value, err = parse(text); err != nil {
			p.fail("%s must be %s, not %.40q", name, want, text)
		}
	}
	return value
}

func (p *params) flag(name string) bool { return parsed(p, name, "true or false", strconv.ParseBool) }

func (p *params) number(name string) int {
	return parsed(p, name, "a whole number", func(text string) (int, error) {
		n, err := strconv.ParseUint(text, 10, 31)
		return int(n), err
	})
}

func (p *params) time(name string) time.Time {
	return parsed(p, name, "a time such as 2026-03-04T12:00:00Z", func(text string) (time.Time, error) {
		return time.Parse(time.RFC3339, text)
	})
}

func (p *params) age(name string) time.Duration {
	return parsed(p, name, "an age above zero, such as 90s, 15m, 4h or 2d", parseAge)
}

func parseAge(text string) (time.Duration, error) {
	age, err := time.ParseDuration(text)
	if number, ok := strings.CutSuffix(text, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(number, 10, 16)
		age = time.Duration(days) * 24 * time.Hour
	}
	if err == nil && age <= 0 {
		err = strconv.ErrRange
	}
	return age, err
}

func (p *params) page() queue.Page {
	return queue.Page{After: p.text("after"), Limit: p.number("limit")}
}

// conditions are the parameters of a filter, with their labels in the viewer.
var conditions = []struct{ Name, Label string }{
	{"text", "Text"}, {"id", "ID"}, {"state", "State"}, {"hop", "Hop"},
	{"sender", "Sender"}, {"sender_domain", "Sender domain"}, {"recipient", "Recipient"}, {"recipient_domain", "Recipient domain"},
	{"older_than", "Older than"}, {"newer_than", "Newer than"}, {"error", "Error"}, {"account", "Account"},
}

func (p *params) filter() queue.Filter {
	f := queue.Filter{
		IDs: p.list("id"), Hop: p.text("hop"),
		Sender: envelope.Address(p.text("sender")), SenderDomain: p.text("sender_domain"),
		Recipient: envelope.Address(p.text("recipient")), RecipientDomain: p.text("recipient_domain"),
		OlderThan: p.age("older_than"), NewerThan: p.age("newer_than"),
		Error: p.text("error"), Account: p.text("account"), Text: p.text("text"), All: p.flag("all"),
	}
	for _, state := range p.list("state") {
		f.States = append(f.States, queue.State(state))
	}
	return f
}

// filterValues returns the conditions alone.
func (p *params) filterValues() url.Values {
	values := url.Values{}
	for _, c := range conditions {
		if p.values.Has(c.Name) {
			values[c.Name] = p.values[c.Name]
		}
	}
	return values
}
