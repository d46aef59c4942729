package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/queue"
)

// A verb acts on the entries that a filter chooses.
type verb struct {
	Name, Label, Past string
	// Effect is what the viewer says before it asks for confirmation.
	Effect string
	// Harmless verbs can be undone, or change nothing, so ticked entries need no confirmation.
	Harmless bool
	// Deletes marks a verb after which the mail is gone.
	Deletes bool
	// states are those in which the viewer offers it. Nil means all.
	states []queue.State
	run    func(q *queue.Queue, ctx context.Context, f queue.Filter, to string) (queue.Result, error)
}

func anywhere(run func(*queue.Queue, context.Context, queue.Filter) (queue.Result, error)) func(*queue.Queue, context.Context, queue.Filter, string) (queue.Result, error) {
	return func(q *queue.Queue, ctx context.Context, f queue.Filter, _ string) (queue.Result, error) {
		return run(q, ctx, f)
	}
}

var routed = []queue.State{queue.StateReady, queue.StateRetry, queue.StateUnreachable}

var verbs = []verb{{
	Name: "retry", Label: "Retry", Past: "Retried", Harmless: true, run: anywhere((*queue.Queue).Retry),
	states: []queue.State{queue.StateSubmitted, queue.StateReady, queue.StateRetry},
	Effect: "Mail that is retried falls due now, and its hop is tried at once even if it was down.",
}, {
	Name: "suspend", Label: "Suspend", Past: "Suspended", Harmless: true, run: anywhere((*queue.Queue).Suspend),
	states: append([]queue.State{queue.StateSubmitted}, routed...),
	Effect: "Suspended mail stays in the queue, and does not expire, until you resume it.",
}, {
	Name: "resume", Label: "Resume", Past: "Resumed", Harmless: true, run: anywhere((*queue.Queue).Resume),
	states: []queue.State{queue.StateSuspended},
	Effect: "Mail that is resumed goes on its way at once.",
}, {
	Name: "release", Label: "Release", Past: "Released", run: anywhere((*queue.Queue).Release),
	states: []queue.State{queue.StateQuarantined, queue.StatePoison, queue.StateUnreachable, queue.StateBadmail},
	Effect: "Released mail goes back through the pipeline and on to its recipients. The verdict that quarantined it does not hold it again.",
}, {
	Name: "resubmit", Label: "Resubmit", Past: "Resubmitted", run: anywhere((*queue.Queue).Resubmit), states: routed,
	Effect: "Resubmitted mail goes through the pipeline again to be routed afresh, so agents may repeat their changes and copies.",
}, {
	Name: "redirect", Label: "Redirect", Past: "Redirected", run: (*queue.Queue).Redirect, states: routed,
	Effect: "Redirected mail leaves at once by the hop that you choose, with the header that was made for its old hop.",
}, {
	Name: "export", Label: "Export", Past: "Exported", Harmless: true, run: (*queue.Queue).Export,
	Effect: "You get a zip of files that a Replay directory takes back. The mail stays queued, so suspend it first if it must not go out twice.",
}, {
	Name: "bounce", Label: "Bounce", Past: "Bounced", Deletes: true, run: anywhere((*queue.Queue).Bounce),
	Effect: "Bounced mail is deleted for good, and its sender gets a failure report. The senders of junk are usually forged, so remove that instead.",
}, {
	Name: "remove", Label: "Remove", Past: "Removed", Deletes: true, run: anywhere((*queue.Queue).Remove),
	Effect: "Removed mail is deleted for good, for all its recipients, and nobody is told.",
}}

// An order is a verb with its arguments.
type order struct {
	Verb   verb
	filter queue.Filter
	// To is the hop of a redirection, or the directory of an export.
	To string
}

func (h *Handler) carryOut(r *http.Request, o order) (Result, error) {
	result, err := o.Verb.run(h.cfg.Queue, r.Context(), o.filter, o.To)
	if !o.filter.DryRun && (err == nil || result.Changed > 0) {
		h.audit(r, o.Verb.Name, "filter", o.filter, "to", o.To, "changed", result.Changed)
	}
	return Result{Changed: result.Changed, Skipped: result.Skipped, InFlight: result.InFlight, DryRun: o.filter.DryRun}, err
}

func (h *Handler) audit(r *http.Request, action string, details ...any) {
	h.cfg.Logger.Info("an operator acted", append([]any{"action", action, "client", r.RemoteAddr}, details...)...)
}

// A toggle changes one hop or agent.
type toggle struct {
	// subject is the parameter that names it, and page is where the viewer shows it.
	subject, page string
	ranked        bool
	run           func(ctx context.Context, cfg *Config, name string, priority int) error
}

var toggles = map[string]toggle{
	"suspend-hop": {subject: "hop", page: "./", run: func(ctx context.Context, cfg *Config, name string, _ int) error {
		return cfg.Queue.SuspendHop(ctx, name)
	}},
	"resume-hop": {subject: "hop", page: "./", run: func(ctx context.Context, cfg *Config, name string, _ int) error {
		return cfg.Queue.ResumeHop(ctx, name)
	}},
	"enable-agent": {subject: "agent", page: "pipeline", run: func(_ context.Context, cfg *Config, name string, _ int) error {
		return cfg.Pipeline.SetEnabled(name, true)
	}},
	"disable-agent": {subject: "agent", page: "pipeline", run: func(_ context.Context, cfg *Config, name string, _ int) error {
		return cfg.Pipeline.SetEnabled(name, false)
	}},
	"move-agent": {subject: "agent", page: "pipeline", ranked: true, run: func(_ context.Context, cfg *Config, name string, priority int) error {
		err := cfg.Pipeline.SetPriority(name, priority)
		if err != nil && !errors.Is(err, agent.ErrUnknownAgent) {
			return invalid("%v", err)
		}
		return err
	}},
}

func (h *Handler) flip(r *http.Request, action string, p *params) error {
	t, priority := toggles[action], 0
	name := p.required(t.subject)
	details := []any{t.subject, name}
	if t.ranked {
		priority = p.number("priority")
		details = append(details, "priority", priority)
	}
	if err := p.check(); err != nil {
		return err
	}
	if err := t.run(r.Context(), &h.cfg, name, priority); err != nil {
		return err
	}
	h.audit(r, action, details...)
	return nil
}
