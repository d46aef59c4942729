package protect

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// These outlive a process in queues and exports, so their form is fixed.
const (
	obligationEncrypt = "protect.encrypt"
	obligationLicense = "protect.license"
	propertyTemplate  = "protect.template"
	propertySealed    = "protect.sealed"   // by this gateway
	propertyLicensed  = "protect.licensed" // digests of the recipients who can open it
	propertyCopied    = "protect.copied"   // a journal report has the clear copy that it is due
	propertyReport    = "journal.report"
)

// ErrNotProtected means that a message is not in a [Protector]'s format.
var ErrNotProtected = errors.New("the message is not protected")

// A Protector is a way to encrypt mail. Its methods are called from several goroutines
// at once, and do not change their arguments.
//
// An error that wraps a 5xx *[envelope.Status] is permanent, and the sender may see that
// reply. Any other error defers the mail.
type Protector interface {
	// Seal returns msg in a form that only the organization can open, whatever msg
	// claims to be already.
	Seal(ctx context.Context, msg *envelope.Message, template string) (*envelope.Message, error)
	// License takes what Seal or License returned for the template, and returns a copy
	// that the readers can open, with no trace of earlier readers. Refused are those who
	// cannot be given the means. If that is all of them, the copy is not used.
	License(ctx context.Context, sealed *envelope.Message, template string, readers []envelope.Address) (licensed *envelope.Message, refused []envelope.Address, err error)
	// Open returns msg in clear, or [ErrNotProtected]. Anyone may have written msg, and
	// may learn whether Open failed.
	Open(ctx context.Context, msg *envelope.Message) (*envelope.Message, error)
}

// Mark marks a message for protection under the given template, as a transport rule's
// Protect action does. Call it before the encryption agent's turn on OnRoutedMessage.
// The message cannot leave until it has been encrypted.
func Mark(m *agent.Mail, template string) {
	m.Envelope.SetProperty(propertyTemplate, template)
	m.Require(obligationEncrypt)
}

// pinned returns an agent that needs p.
func pinned(name string, p Protector, hooks agent.Hooks) (agent.Agent, error) {
	if s, isSMIME := p.(*SMIME); p == nil || isSMIME && s == nil {
		return nil, fmt.Errorf("%s: Protector is not set: use NewSMIME", name)
	}
	return agent.New(name, hooks), nil
}

// permanent returns the reply in err if trying again is useless, and otherwise nil.
func permanent(err error) *envelope.Status {
	if status, ok := errors.AsType[*envelope.Status](err); ok && status.Permanent() {
		return status
	}
	return nil
}

// rejection returns the verdict for a permanent failure, which tells the operator why.
func rejection(status *envelope.Status) error {
	verdict := agent.Reject(status.Code, status.Enhanced, status.Text)
	if status.Err == nil {
		return verdict
	}
	return fmt.Errorf("%s: %w", status.Err.Error(), verdict)
}

// refuse is like rejection for mail that cannot go on, even if someone has released it
// from quarantine: that waits instead.
func refuse(m *agent.Mail, status *envelope.Status) error {
	if m.Released(status.Reply()) {
		return agent.Defer(0, "it was released, and still cannot be protected: "+status.Error())
	}
	return rejection(status)
}

// openLayers also opens a sender's own encryption that the gateway has sealed over.
func openLayers(ctx context.Context, p Protector, msg *envelope.Message) (*envelope.Message, error) {
	opened, err := p.Open(ctx, msg)
	if err != nil {
		return nil, err
	}
	inner, err := p.Open(ctx, opened)
	switch {
	case err == nil:
		return inner, nil
	case errors.Is(err, ErrNotProtected) || permanent(err) != nil:
		return opened, nil // a failure here would tell the sender about the clear text
	}
	return nil, err
}
