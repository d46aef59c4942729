package filter

import (
	"context"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/origin"
)

// An Action is what a filter does with mail that it does not want. Each setting of this
// type names the actions that it takes.
type Action string

// The actions.
const (
	ActionReject     Action = "reject"     // refuse the message, and tell the sender
	ActionDelete     Action = "delete"     // accept it and drop it, with no report
	ActionQuarantine Action = "quarantine" // hold it for a person to look at
	ActionStamp      Action = "stamp"      // let it go on, with a header field that says why not to trust it
	ActionStrip      Action = "strip"      // put a note in the attachment's place
	ActionKeep       Action = "keep"       // delete it, but keep a copy that can be replayed
)

// What events call the decisions that are neither a verdict nor an Action.
const (
	recordAllow    = "allow"
	recordBlock    = "block"
	recordSkip     = "skip"
	recordDNSError = "dns-error"
)

// chooseAction checks the setting of the given name. The first choice is its default.
func chooseAction(setting string, given Action, choices ...Action) (Action, error) {
	if given == "" {
		return choices[0], nil
	}
	if !slices.Contains(choices, given) {
		return "", fmt.Errorf("%s: %q is not one of %q", setting, given, choices)
	}
	return given, nil
}

// named puts an agent's name before the error for one of its settings.
func named(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}

// because gives the operator the reason for a verdict, which the sender does not see.
func because(reason string, verdict error) error { return fmt.Errorf("%s: %w", reason, verdict) }

type mailHook = func(context.Context, *agent.Mail) error

// inDirectories returns hook for Pickup and Replay mail alone, or nil unless on is set.
// SMTP mail has met the filter already, and reports and agents' mail are our own.
func inDirectories(on bool, hook mailHook) mailHook {
	if !on {
		return nil
	}
	return func(ctx context.Context, m *agent.Mail) error {
		if !origin.IsDirectory(m.Envelope) {
			return nil
		}
		return hook(ctx, m)
	}
}

// spared reports whether s is a client that logged in or may relay, and such clients are
// not to be filtered. It is nil for mail from a directory.
func spared(s *agent.Session, filterAuthenticated bool) bool {
	return s != nil && !filterAuthenticated && !s.Anonymous()
}

// limit returns a setting for which zero means the default and negative means none.
func limit[T int | int64](setting, fallback, none T) T {
	switch {
	case setting == 0:
		return fallback
	case setting < 0:
		return none
	}
	return setting
}
