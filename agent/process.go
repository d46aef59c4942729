package agent

import (
	"context"
	"errors"
	"slices"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/firewall"
)

// A Fate is what is to become of a [Result].
type Fate string

// The fates. Discarded mail has no Result.
const (
	// FateDeliver is for mail that is ready to leave. All its recipients have one Hop.
	FateDeliver Fate = "deliver"
	// FateFail is for mail on which the caller owes a report, if the sender wants one.
	// That report goes through the pipeline too.
	FateFail Fate = "fail"
	// FateQuarantine is for mail to be held until someone calls [Release] on it.
	FateQuarantine Fate = "quarantine"
	// FateUnreachable is for mail to be held until it has a route.
	FateUnreachable Fate = "unreachable"
)

// A Result is one message that came out of the pipeline.
type Result struct {
	Fate     Fate
	Envelope *envelope.Envelope
	// Message has a body that may lie in that of the message given to Process.
	Message *envelope.Message
	// Status says why, for every fate but FateDeliver. It is for all the recipients.
	Status *envelope.Status
}

// Process takes a message through the categorizer: the four events, with resolving
// after the first and routing after the second. It returns what became of it, of
// its forks, and of what agents submitted. It changes neither argument.
//
// The error is always a *[Deferral], and means that nothing happened.
//
// A quarantined or unreachable Result can be given to Process again. It goes on from
// where it stopped: hooks that had finished with it are not called a second time,
// unless it has gained a Received field since, as a replayed export has.
func (p *Pipeline) Process(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) ([]Result, error) {
	l := p.lineup.Load()
	if p.passesThrough(l, env, msg) {
		return []Result{p.passThrough(env, msg)}, nil
	}
	j, err := p.categorize(ctx, l, env, msg)
	if err != nil {
		return nil, err
	}
	j.flush(true)
	outcomes := j.outcomes(true)
	results := make([]Result, len(outcomes))
	for i := range outcomes {
		results[i] = outcomes[i].Result
	}
	return results, nil
}

// passesThrough reports whether there is nothing to do but apply the firewall.
func (p *Pipeline) passesThrough(l *lineup, env *envelope.Envelope, msg *envelope.Message) bool {
	return !l.categorizes && p.organization.directory == nil && p.routes == nil &&
		len(env.Properties) == 0 && len(env.Recipients) > 0 && !p.loops(&msg.Header)
}

func (p *Pipeline) passThrough(env *envelope.Envelope, msg *envelope.Message) Result {
	result := Result{Fate: FateDeliver, Envelope: env.Clone(), Message: msg.Clone()}
	for i := range result.Envelope.Recipients {
		result.Envelope.Recipients[i].Hop = ""
	}
	p.applyFirewall(result)
	return result
}

func (p *Pipeline) applyFirewall(r Result) {
	if !p.trusted[hopName(r.Envelope.Recipients[0].Hop)] {
		r.Message.Header.DeleteFunc(firewall.IsOrganization)
	}
}

func (p *Pipeline) loops(header *envelope.Header) bool {
	return exceeds(hops(header), p.config.MaxHops)
}

func hops(header *envelope.Header) (count int) {
	for field := range header.Fields() {
		if field.Is("Received") {
			count++
		}
	}
	return count
}

func hopCountExceeded() *envelope.Status {
	return &envelope.Status{Code: 554, Enhanced: "5.4.6", Text: "Hop count exceeded, possible mail loop"}
}

// categorize returns a finished job, whose events are still to be flushed.
func (p *Pipeline) categorize(ctx context.Context, l *lineup, env *envelope.Envelope, msg *envelope.Message) (*job, error) {
	j := &job{p: p, lineup: l}
	j.admit(env, msg, 0).resume()
	var abandoned bool
	var err error
	if l.categorizes || p.organization.directory != nil {
		abandoned, err = j.supervise(ctx, func() error { return j.categorize(ctx) })
	} else {
		err = j.categorize(ctx)
	}
	if err == nil {
		return j, nil
	}
	if !abandoned {
		j.flush(false)
	}
	d, _ := errors.AsType[*Deferral](err)
	p.emitDeferral(d, env, msg)
	return nil, d
}

func (j *job) categorize(ctx context.Context) error {
	for i := 0; i < len(j.families); i++ { // agents add to it
		if err := j.families[i].categorize(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (f *family) categorize(ctx context.Context) error {
	j := f.job
	if first := f.mails[0]; !first.ended() && j.p.loops(&first.Message.Header) {
		first.end(ending{fate: FateFail, status: hopCountExceeded()})
	}
	if j.lineup.categorizes {
		f.trace = j.p.tracer.start(f, "Routing")
		f.trace.original(f)
	}
	for hook := OnSubmittedMessage; hook <= OnCategorizedMessage; hook++ {
		if err := f.settle(ctx, hook); err != nil {
			return err
		}
		for _, s := range j.lineup.stands[hook] {
			if err := f.turn(ctx, s, nil); err != nil {
				return err
			}
			if err := f.settle(ctx, hook); err != nil {
				return err
			}
		}
	}
	for _, m := range f.mails {
		if err := checkObligations(m.Envelope); err != nil && !m.ended() {
			return err
		}
	}
	return nil
}

// settle resolves and routes as far as the event promises, so that no agent meets a
// recipient which an earlier one added and left raw.
func (f *family) settle(ctx context.Context, hook Hook) error {
	p := f.job.p
	for i := 0; i < len(f.mails); i++ { // resolving adds to it
		m := f.mails[i]
		if hook >= OnResolvedMessage && p.organization.directory != nil && !m.ended() {
			if err := m.resolve(ctx); err != nil {
				return err
			}
		}
		if hook >= OnRoutedMessage && p.routes != nil && !m.ended() {
			m.route(p.routes)
		}
	}
	return nil
}

// An outcome is a Result with the lines of its recipients.
type outcome struct {
	Result
	lines []line
}

// outcomes returns what became of each Mail. If accepted, the sender is no longer
// there to be refused.
func (j *job) outcomes(accepted bool) []outcome {
	var list []outcome
	for _, f := range j.families {
		for _, m := range f.mails {
			switch {
			case len(m.lines) == 0 || m.ending != nil && m.ending.fate == "":
			case m.ending != nil:
				list = append(list, m.stopped(accepted))
			case j.receiving:
				list = append(list, outcome{Result{Fate: FateDeliver, Envelope: m.Envelope, Message: m.Message}, m.lines})
			default:
				list = m.appendByHop(list)
			}
		}
	}
	return list
}

func (m *Mail) stopped(accepted bool) outcome {
	e := m.ending
	r := Result{Fate: e.fate, Envelope: m.Envelope, Message: m.Message, Status: new(*e.status)}
	if accepted && m.wouldBeHeld(*e) {
		r.Fate = FateQuarantine
	}
	switch r.Fate {
	case FateQuarantine:
		r.Envelope.SetProperty(PropertyQuarantineAgent, e.agent)
		r.Envelope.SetProperty(PropertyQuarantineReason, storable(e.reason))
		m.saveProgress()
	case FateUnreachable:
		m.saveProgress()
	case FateFail:
		// Deferring would not do: no agent sees a failed recipient again to clear the mark.
		if obligation(r.Envelope) != "" && r.Envelope.Sender != "" {
			r.Envelope.Return, r.Message.Body = envelope.ReturnHeaders, envelope.Body{}
		}
	}
	return outcome{r, m.lines}
}

func (m *Mail) appendByHop(list []outcome) []outcome {
	var hops []string
	var rosters []roster
	for i, r := range m.Envelope.Recipients {
		place := slices.Index(hops, hopName(r.Hop))
		if place < 0 {
			place, hops, rosters = len(hops), append(hops, hopName(r.Hop)), append(rosters, roster{})
		} else {
			r.Hop = rosters[place].recipients[0].Hop // the default hop has two spellings
		}
		rosters[place].add(r, m.lines[i])
	}
	for _, hop := range rosters {
		r := Result{Fate: FateDeliver, Envelope: m.Envelope.WithRecipients(hop.recipients...), Message: m.Message.Clone()}
		m.family.job.p.applyFirewall(r)
		list = append(list, outcome{r, hop.lines})
	}
	return list
}
