package admin

import (
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

// A Result answers a verb, as [queue.Result] does, and any request that fails.
// A verb that fails part of the way has both an Error and counts.
type Result struct {
	Changed  int    `json:"changed"`
	Skipped  int    `json:"skipped"`
	InFlight int    `json:"in_flight"`
	DryRun   bool   `json:"dry_run"`
	Error    string `json:"error,omitempty"`
}

// A List answers "entries", "badmail", "refused-files", "history" and "agents".
type List[T any] struct {
	Items []T `json:"items"`
	// Next is the "after" of the next page, or empty on the last.
	Next string `json:"next,omitempty"`
}

// A Summary answers "summary", as [queue.Summary] does.
type Summary struct {
	Count  int                 `json:"count"`
	States map[queue.State]int `json:"states"`
	Oldest time.Time           `json:"oldest,omitzero"`
	Hops   []Hop               `json:"hops"`
}

// A Hop is a [queue.HopSummary].
type Hop struct {
	Name        string              `json:"name"`
	Count       int                 `json:"count"`
	States      map[queue.State]int `json:"states"`
	Oldest      time.Time           `json:"oldest,omitzero"`
	Suspended   bool                `json:"suspended"`
	Down        bool                `json:"down"`
	Sending     int                 `json:"sending"`
	NextAttempt time.Time           `json:"next_attempt,omitzero"`
	LastError   string              `json:"last_error,omitempty"`
}

// An Entry is a [queue.Entry]. The null sender is "".
type Entry struct {
	ID          string           `json:"id"`
	EnvelopeID  string           `json:"envelope_id"`
	State       queue.State      `json:"state"`
	Hop         string           `json:"hop,omitempty"`
	Sender      envelope.Address `json:"sender"`
	Recipients  []Recipient      `json:"recipients"`
	MessageID   string           `json:"message_id"`
	Subject     string           `json:"subject"`
	Size        int64            `json:"size"`
	Queued      time.Time        `json:"queued"`
	NextAttempt time.Time        `json:"next_attempt,omitzero"`
	Expires     time.Time        `json:"expires,omitzero"`
	Attempts    int              `json:"attempts"`
	Reason      string           `json:"reason,omitempty"`
	Origin      Origin           `json:"origin,omitzero"`
	// Properties and Header are only in the answer to "entry".
	Properties map[string]string `json:"properties,omitempty"`
	Header     string            `json:"header,omitempty"`
}

// A Recipient is one who still lacks the message of an [Entry].
type Recipient struct {
	Address envelope.Address `json:"address"`
	// Notify and Original are NOTIFY and the address in ORCPT.
	Notify   string `json:"notify,omitempty"`
	Original string `json:"original,omitempty"`
	// Error is the last failure.
	Error string `json:"error,omitempty"`
}

// An Origin is an [envelope.Origin].
type Origin struct {
	Channel   envelope.Channel `json:"channel,omitempty"`
	Source    string           `json:"source,omitempty"`
	Helo      string           `json:"helo,omitempty"`
	IP        string           `json:"ip,omitempty"`
	Account   string           `json:"account,omitempty"`
	RelayRule string           `json:"relay_rule,omitempty"`
}

// An Event is an [envelope.Event].
type Event struct {
	Time       time.Time          `json:"time"`
	Kind       envelope.EventKind `json:"kind"`
	Stage      envelope.Stage     `json:"stage"`
	EnvelopeID string             `json:"envelope_id"`
	QueueID    string             `json:"queue_id,omitempty"`
	MessageID  string             `json:"message_id"`
	Subject    string             `json:"subject"`
	Size       int64              `json:"size"`
	Sender     envelope.Address   `json:"sender"`
	Recipients []envelope.Address `json:"recipients"`
	Origin     Origin             `json:"origin,omitzero"`
	Related    envelope.Address   `json:"related,omitempty"`
	Reference  string             `json:"reference,omitempty"`
	File       string             `json:"file,omitempty"`
	Hop        string             `json:"hop,omitempty"`
	Remote     string             `json:"remote,omitempty"`
	Agent      string             `json:"agent,omitempty"`
	Hook       string             `json:"hook,omitempty"`
	Action     string             `json:"action,omitempty"`
	Reply      string             `json:"reply,omitempty"`
	Reason     string             `json:"reason,omitempty"`
	Seconds    float64            `json:"seconds,omitempty"`
}

// An Agent is an [agent.Info]. Its Priority is 0 if it is pinned.
type Agent struct {
	Name     string `json:"name"`
	Priority int    `json:"priority"`
	Enabled  bool   `json:"enabled"`
	Hooks    []Hook `json:"hooks"`
}

// A Hook is an [agent.HookInfo].
type Hook struct {
	Name    string    `json:"name"`
	Pin     agent.Pin `json:"pin"`
	Order   int       `json:"order"`
	Calls   int64     `json:"calls"`
	Seconds float64   `json:"seconds"`
}

// each never returns nil, which JSON would show as null.
func each[From, To any](from []From, convert func(From) To) []To {
	to := make([]To, len(from))
	for i, item := range from {
		to[i] = convert(item)
	}
	return to
}

func everyState(counts map[queue.State]int) map[queue.State]int {
	all := map[queue.State]int{}
	for _, state := range queue.States() {
		all[state] = counts[state]
	}
	return all
}

func newSummary(s queue.Summary) Summary {
	return Summary{Count: s.Count, States: everyState(s.States), Oldest: s.Oldest.UTC(), Hops: each(s.Hops, func(h queue.HopSummary) Hop {
		return Hop{
			Name: h.Name, Count: h.Count, States: everyState(h.States), Oldest: h.Oldest.UTC(),
			Suspended: h.Suspended, Down: h.Down, Sending: h.Sending, NextAttempt: h.NextAttempt.UTC(), LastError: h.LastError,
		}
	})}
}

func newEntry(e queue.Entry) Entry {
	entry := Entry{
		ID: e.ID, EnvelopeID: e.Envelope.ID, State: e.State, Hop: e.Hop, Sender: e.Envelope.Sender,
		MessageID: e.MessageID, Subject: e.Subject, Size: e.Size, Attempts: e.Attempts, Reason: e.Reason,
		Queued: e.Queued.UTC(), NextAttempt: e.NextAttempt.UTC(), Expires: e.Expires.UTC(), Origin: newOrigin(e.Envelope.Origin),
		Recipients: each(e.Envelope.Recipients, func(r envelope.Recipient) Recipient {
			return Recipient{Address: r.Address, Notify: r.Notify.String(), Original: r.Original.Address}
		}),
	}
	for i := range min(len(e.Errors), len(entry.Recipients)) {
		entry.Recipients[i].Error = e.Errors[i]
	}
	return entry
}

func newOrigin(o envelope.Origin) Origin {
	origin := Origin{Channel: o.Channel, Source: o.Source, Helo: o.Helo, Account: o.Account, RelayRule: o.RelayRule}
	if o.IP.IsValid() {
		origin.IP = o.IP.String()
	}
	return origin
}

func newEvent(e envelope.Event) Event {
	return Event{
		Time: e.Time.UTC(), Kind: e.Kind, Stage: e.Stage, EnvelopeID: e.ID, QueueID: e.QueueID, MessageID: e.MessageID,
		Subject: e.Subject, Size: e.Size, Sender: e.Sender, Recipients: append([]envelope.Address{}, e.Recipients...),
		Origin: newOrigin(e.Origin), Related: e.Related, Reference: e.Reference, File: e.File, Hop: e.Hop, Remote: e.Remote,
		Agent: e.Agent, Hook: e.Hook, Action: e.Action, Reply: e.Reply, Reason: e.Reason, Seconds: e.Duration.Seconds(),
	}
}

func newAgent(a agent.Info) Agent {
	return Agent{Name: a.Name, Priority: a.Priority, Enabled: a.Enabled, Hooks: each(a.Hooks, func(h agent.HookInfo) Hook {
		return Hook{Name: h.Hook.String(), Pin: h.Pin, Order: h.Order, Calls: h.Calls, Seconds: h.Time.Seconds()}
	})}
}
