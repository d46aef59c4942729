package rules

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/envelope"
)

// The values of a rule's property, and the end of another's name. They outlive a process,
// so their form is fixed.
const (
	suffixCopies = ".copies"
	markApplied  = "true"
	markHeld     = "quarantine"
)

// A pass is one call of the hook, with what all its branches share.
type pass struct {
	ctx       context.Context
	set       *ruleSet
	content   content
	everyone  []envelope.Address // the recipients before any rule forked them
	known     memo[string, *search.Text]
	survivors []*branch // those that met the last rule, in that order
}

// A branch is the message, or a fork of it, on its way through the rules.
type branch struct {
	*pass
	facts
	m *agent.Mail
	// hold is a quarantine. It waits for the last rule, since a message that is released
	// cannot meet a receive event again.
	hold       error
	copies     []envelope.Address
	changed    bool
	stopped    bool
	redirected bool
}

func (s *ruleSet) run(ctx context.Context, m *agent.Mail) error {
	// A rule that stopped a message would also stop the report that quotes it.
	if m.Envelope.Origin.Channel == envelope.ChannelReport || m.Envelope.Properties["journal.report"] == "true" {
		return nil
	}
	p := &pass{ctx: ctx, set: s, content: newContent(s, m)}
	for fork := range m.Forks() {
		p.everyone = append(p.everyone, fork.Envelope.Addresses()...)
	}
	b := &branch{pass: p, m: m}
	verdict := b.walk(b.resume())
	return cmp.Or(p.sendCopies(m, verdict == nil), p.dropRepeats(), verdict)
}

// resume returns the rule to start from. Those that a message has passed would now see
// what later ones did to it, so they are skipped unless the rules have changed since.
func (b *branch) resume() (start int) {
	if passed, same := strings.CutPrefix(b.m.Envelope.Properties[b.set.progress], b.set.fingerprint+" "); same {
		start, _ = strconv.Atoi(passed)
	}
	if list, waiting := b.m.Envelope.Properties[b.set.name+suffixCopies]; waiting {
		_ = json.Unmarshal([]byte(list), &b.copies) // only an edited export can be unreadable
		delete(b.m.Envelope.Properties, b.set.name+suffixCopies)
	}
	start = min(max(start, 0), len(b.set.rules))
	for _, r := range b.set.rules[:start] {
		b.recall(r)
	}
	return start
}

// recall reports whether the rule was applied in an earlier pass, and renews its hold.
func (b *branch) recall(r *rule) bool {
	mark, applied := b.m.Envelope.Properties[r.property]
	if mark == markHeld {
		b.quarantine(r)
	}
	return applied
}

// walk takes the branch through the rules from start, and returns its verdict.
func (b *branch) walk(start int) error {
	for i := start; i < len(b.set.rules) && !b.stopped; i++ {
		if err := b.step(i); err != nil {
			return b.abort(i, err)
		}
	}
	b.survivors = append(b.survivors, b)
	return b.leave(len(b.set.rules), b.hold)
}

// abort ends the branch at a rule. Its copies wait in a property, in case it is released.
func (b *branch) abort(at int, verdict error) error {
	if len(b.copies) > 0 {
		list, _ := json.Marshal(b.copies) // strings cannot fail
		b.m.Envelope.SetProperty(b.set.name+suffixCopies, string(list))
	}
	return b.leave(at, verdict)
}

func (b *branch) leave(passed int, verdict error) error {
	if b.changed {
		b.m.Envelope.SetProperty(b.set.progress, b.set.fingerprint+" "+strconv.Itoa(passed))
	}
	return verdict
}

func (b *branch) step(i int) error {
	r := b.set.rules[i]
	if b.recall(r) {
		b.stopped = r.Then.Stop && !r.Test
		return nil
	}
	f, err := b.examine(r)
	switch {
	case err != nil:
		return b.failed(r, err)
	case !f.fits:
		return b.ctx.Err()
	case r.Test:
		b.log(slog.LevelInfo, "test", r, f.describe(r))
		return nil
	case f.assumed && r.IfUnreadable == UnreadableIgnore:
		b.m.Record("skip", r.label+": not applied, though "+f.doubt)
		return nil
	case f.only == nil:
		return b.apply(r, f)
	}
	b.m.Fork(func(to envelope.Recipient) bool { return f.only[to.Address] }, func(m *agent.Mail) error {
		fork := &branch{pass: b.pass, m: m, hold: b.hold, copies: slices.Clip(b.copies), changed: b.changed, redirected: b.redirected}
		if err := fork.apply(r, f); err != nil {
			return fork.abort(i, err)
		}
		return fork.walk(i + 1)
	})
	b.facts = facts{}
	return nil
}

func (f finding) describe(r *rule) string {
	what := "matched"
	if f.doubt != "" {
		what = fmt.Sprintf("would %s, as %s", r.IfUnreadable, f.doubt)
	}
	if f.only != nil {
		what += fmt.Sprintf(", for %d of the recipients", len(f.only))
	}
	return what
}

// failed returns the error if it is to defer the message, and otherwise records it. An
// outage of the directory or the disk always defers.
func (b *branch) failed(r *rule, err error) error {
	_, isCustom := errors.AsType[customError](err)
	if b.ctx.Err() != nil || !r.Test && (!isCustom || r.DeferOnError) {
		return fmt.Errorf("%s: %w", r.label, err)
	}
	b.log(slog.LevelWarn, "error", r, "ignored: "+err.Error())
	return nil
}

func (b *branch) log(level slog.Level, action string, r *rule, what string) {
	b.m.Record(action, r.label+": "+what)
	b.set.logger.Log(b.ctx, level, what, "action", action, "rule", r.Name, "id", b.m.Envelope.ID)
}

// quarantine holds the message for the rule, unless someone has let it go already.
func (b *branch) quarantine(r *rule) {
	if b.hold == nil && !b.m.Released(r.label) {
		b.hold = agent.Quarantine(r.label)
	}
}
