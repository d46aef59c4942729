package journal

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// A Rule chooses mail for a journal mailbox. It covers a message if the sender and any
// one recipient fit both its Scope and its Party.
type Rule struct {
	// Name stands for the rule in errors and events. The default is its position.
	Name string
	// Mailbox gets the reports.
	Mailbox envelope.Address
	// Scope is [Global] by default.
	Scope Scope
	// Party limits the rule to mail to or from one person, or the members of a group.
	// By default it covers everyone.
	Party envelope.Address
}

// A Scope says which side of the organization's edge a rule looks at. Inside are the
// addresses for which [agent.Organization.IsInternal] is true, unless they are the
// sender of anonymous SMTP mail.
type Scope string

// The scopes.
const (
	Global   Scope = "global"   // all mail
	Internal Scope = "internal" // sender and recipient are both inside
	External Scope = "external" // one of them, or both, is outside
)

func (r Rule) check() error {
	switch {
	case r.Mailbox == "":
		return errors.New("it has no Mailbox: name the address that gets its reports")
	case r.Scope != "" && r.Scope != Global && r.Scope != Internal && r.Scope != External:
		return fmt.Errorf("the scope %q is none of %s, %s and %s", r.Scope, Global, Internal, External)
	}
	return errors.Join(checkOptional("Mailbox", r.Mailbox), checkOptional("Party", r.Party))
}

func checkOptional(setting string, address envelope.Address) error {
	if _, err := envelope.ParseAddress(string(address)); err != nil && address != "" {
		return fmt.Errorf("%s: %w", setting, err)
	}
	return nil
}

func (r Rule) covers(ctx context.Context, org *agent.Organization, rec *record) (bool, error) {
	source := rec.envelope.Origin
	fromInside := source.Channel == envelope.ChannelReport || !source.Anonymous() && org.IsInternal(rec.responsible())
	var parties []envelope.Address
	for _, to := range rec.recipients {
		internal := fromInside && org.IsInternal(to.address)
		if r.Scope == Internal && !internal || r.Scope == External && internal {
			continue
		}
		if r.Party == "" {
			return true, nil
		}
		if parties == nil {
			parties = append([]envelope.Address{rec.sender}, rec.authors...)
		}
		parties = append(parties, to.Given, to.Via, to.address)
	}
	asked := map[envelope.Address]bool{"": true}
	for _, address := range parties {
		if asked[address] {
			continue
		}
		asked[address] = true
		if member, err := org.IsMember(ctx, address, r.Party); member || err != nil {
			return member, err
		}
	}
	return false, nil
}
