package agent

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"
)

// The errors of [Pipeline.SetEnabled] and [Pipeline.SetPriority].
var (
	ErrUnknownAgent = errors.New("no such agent")
	ErrPinned       = errors.New("the agent is pinned, so its priority cannot be changed")
)

// A member is an agent as its pipeline knows it.
type member struct {
	name      string
	index     int // in Config.Agents
	pinned    bool
	antiSpam  bool
	stands    []*stand
	enabled   bool
	abandoned atomic.Int64 // hooks that are still running
}

// A stand is one agent on one event.
type stand struct {
	agent *member
	hook  Hook
	pin   Pin
	run   hookFunc
	calls atomic.Int64
	time  atomic.Int64
}

// A lineup is the enabled agents of each event, in order. It never changes, so a
// message or connection keeps the one that it started with.
type lineup struct {
	stands      [endOfHooks][]*stand
	agents      int // enabled or not
	categorizes bool
}

func (p *Pipeline) enrol(a Agent) error {
	const maxName = 64
	if a == nil {
		return errors.New("it is nil")
	}
	name, hooks := a.Name(), a.Hooks()
	unprintable := func(r rune) bool { return r == utf8.RuneError || !unicode.IsPrint(r) }
	if name == "" || len(name) > maxName || strings.ContainsFunc(name, unprintable) {
		return fmt.Errorf("the name %.80q must be 1 to %d bytes of printable text", name, maxName)
	}
	if _, err := p.member(name); err == nil {
		return fmt.Errorf("another agent is already named %q", name)
	}
	m := &member{name: name, index: len(p.members), antiSpam: hooks.AntiSpam, enabled: true}
	table := hooks.table()
	for hook, pin := range hooks.Pins {
		if hook >= endOfHooks || table[hook] == nil {
			return fmt.Errorf("%q is pinned on %q, for which it has no hook", name, hook)
		}
		m.pinned = m.pinned || pin != 0
	}
	for hook, run := range table {
		if run != nil {
			m.stands = append(m.stands, &stand{agent: m, hook: Hook(hook), pin: hooks.Pins[Hook(hook)], run: run})
		}
	}
	// Pinned agents stay at the end, so that a priority is an index.
	p.members = append(p.members, m)
	if firstPinned := slices.IndexFunc(p.members, isPinned); !m.pinned && firstPinned >= 0 {
		p.move(m, firstPinned)
	}
	return nil
}

func isPinned(m *member) bool { return m.pinned }

func (p *Pipeline) member(name string) (*member, error) {
	for _, m := range p.members {
		if m.name == name {
			return m, nil
		}
	}
	return nil, fmt.Errorf("%w: %.80q", ErrUnknownAgent, name)
}

func (p *Pipeline) move(m *member, index int) {
	p.members = slices.Insert(slices.DeleteFunc(p.members, func(other *member) bool { return other == m }), index, m)
}

func (p *Pipeline) publish() {
	l := &lineup{agents: len(p.members)}
	for _, m := range p.members {
		for _, s := range m.stands {
			if m.enabled {
				l.stands[s.hook] = append(l.stands[s.hook], s)
				l.categorizes = l.categorizes || s.hook.inCategorizer()
			}
		}
	}
	for _, stands := range l.stands {
		slices.SortStableFunc(stands, func(a, b *stand) int { return cmp.Compare(a.pin, b.pin) })
	}
	p.lineup.Store(l)
}

// HasAgents reports whether an enabled agent stands on a categorizer event.
func (p *Pipeline) HasAgents() bool { return p.lineup.Load().categorizes }

// SetEnabled switches an agent on or off. Messages and connections that are under
// way finish with the agents that they began with.
func (p *Pipeline) SetEnabled(name string, enabled bool) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	m, err := p.member(name)
	if err != nil {
		return err
	}
	m.enabled = enabled
	p.publish()
	return nil
}

// SetPriority moves an agent to the given place, counted from 1, and shifts the
// others to make room. It takes effect as [Pipeline.SetEnabled] does.
func (p *Pipeline) SetPriority(name string, priority int) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	m, err := p.member(name)
	if err != nil {
		return err
	}
	if m.pinned {
		return fmt.Errorf("%q: %w", name, ErrPinned)
	}
	last := slices.IndexFunc(p.members, isPinned)
	if last < 0 {
		last = len(p.members)
	}
	if priority < 1 || priority > last {
		return fmt.Errorf("priority %d for %q is out of range: use 1 to %d", priority, name, last)
	}
	p.move(m, priority-1)
	p.publish()
	return nil
}

// Info describes one agent of a pipeline.
type Info struct {
	Name string
	// Priority counts from 1. It is 0 for a pinned agent.
	Priority int
	Enabled  bool
	// Hooks are the events that it stands on, in their sequence.
	Hooks []HookInfo
}

// HookInfo describes one agent on one event.
type HookInfo struct {
	Hook Hook
	Pin  Pin
	// Order is the agent's turn on this event, from 1. It is 0 while it is disabled.
	Order int
	// Calls is how often the hook was called since the pipeline was made, and Time
	// is the total of those calls that have ended.
	Calls int64
	Time  time.Duration
}

// Agents lists the agents by priority, and then those that are pinned.
func (p *Pipeline) Agents() []Info {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.lineup.Load()
	list := make([]Info, len(p.members))
	for i, m := range p.members {
		list[i] = Info{Name: m.name, Enabled: m.enabled}
		if !m.pinned {
			list[i].Priority = i + 1
		}
		for _, s := range m.stands {
			list[i].Hooks = append(list[i].Hooks, HookInfo{
				Hook: s.hook, Pin: s.pin, Order: slices.Index(l.stands[s.hook], s) + 1,
				Calls: s.calls.Load(), Time: time.Duration(s.time.Load()),
			})
		}
	}
	return list
}
