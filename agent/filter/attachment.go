package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/origin"
)

const (
	attachmentName   = "attachment-filter"
	fieldUninspected = "X-Attachment-Uninspected"
)

// AttachmentConfig holds the settings of an [Attachment].
type AttachmentConfig struct {
	// Names are the blocked file names, in any letter case: "setup.exe", or "*.exe".
	// Types are the blocked media types: "application/pdf", or "video/*". Both are also
	// compared with what a file's first bytes show it to be. If both are empty, the
	// programs and scripts that Windows runs are blocked.
	Names, Types []string
	// KeepDefaults blocks those programs and scripts as well as Names and Types.
	KeepDefaults bool
	// Action is for a blocked file: ActionStrip (the default), ActionReject, ActionDelete
	// or ActionQuarantine. Stripping takes the signature off signed mail, and says so in
	// its note. A message that is encrypted or malformed as a whole is rejected instead.
	Action Action
	// Uninspectable is for a part that is malformed, encrypted, over a limit, or an archive
	// other than zip, tar, gzip and bzip2. The default is Action. It can also be ActionStamp,
	// which adds the field X-Attachment-Uninspected, and lets through whatever is hidden so.
	Uninspectable Action
	// AllowEncrypted lets S/MIME and PGP/MIME content through unread. Anyone who has a
	// recipient's public key can then send that recipient any file.
	AllowEncrypted bool

	// MaxDepth limits archives within archives. The default is 5, and the most is 32.
	MaxDepth int
	// MaxMembers limits the files in all the archives of one message. The default is
	// 10,000; negative means no limit.
	MaxMembers int
	// MaxExpandedSize limits the bytes that are unpacked from one message. An archive
	// inside another is held in memory. The default is 100 MiB; negative means no limit.
	MaxExpandedSize int64
	// Directories also filters Pickup and Replay mail.
	Directories bool
}

// Attachment is the agent "attachment-filter". It checks every part of a message, of the
// messages attached to it and of its archives. It is not an anti-spam agent: it spares
// neither allowed clients nor those that log in.
type Attachment struct {
	config  AttachmentConfig
	blocked atomic.Pointer[fileList]
}

// NewAttachment checks the settings and returns the agent.
func NewAttachment(config AttachmentConfig) (*Attachment, error) {
	var actionErr, otherErr, depthErr error
	config.Action, actionErr = chooseAction("Action", config.Action, ActionStrip, ActionReject, ActionDelete, ActionQuarantine)
	config.Uninspectable, otherErr = chooseAction("Uninspectable", cmp.Or(config.Uninspectable, config.Action),
		ActionStrip, ActionReject, ActionDelete, ActionQuarantine, ActionStamp)
	if config.MaxDepth = cmp.Or(config.MaxDepth, 5); config.MaxDepth < 1 || config.MaxDepth > 32 {
		depthErr = fmt.Errorf("%s: %d is not from 1 to 32", "MaxDepth", config.MaxDepth) // an archive can hold itself
	}
	config.MaxMembers = limit(config.MaxMembers, 10_000, math.MaxInt)
	config.MaxExpandedSize = limit(config.MaxExpandedSize, 100<<20, math.MaxInt64)
	f := &Attachment{config: config}
	if err := errors.Join(named(attachmentName, errors.Join(actionErr, otherErr, depthErr)), f.SetBlocked(config.Names, config.Types)); err != nil {
		return nil, err
	}
	return f, nil
}

// SetBlocked replaces Names and Types while mail flows. If an entry is bad, the old ones stay.
func (f *Attachment) SetBlocked(names, types []string) error {
	list, err := newFileList(names, types, f.config.KeepDefaults || len(names)+len(types) == 0)
	if err == nil {
		f.blocked.Store(list)
	}
	return named(attachmentName, err)
}

// Name implements [agent.Agent].
func (f *Attachment) Name() string { return attachmentName }

// Hooks implements [agent.Agent].
func (f *Attachment) Hooks() agent.Hooks {
	hooks := agent.Hooks{OnEndOfData: f.onMessage}
	if f.config.Directories {
		hooks.OnSubmittedMessage = f.onSubmitted
	}
	return hooks
}

// onSubmitted also takes the sender filter's copies. They replay as the SMTP mail that
// they were, but may have been kept before this agent's turn.
func (f *Attachment) onSubmitted(ctx context.Context, m *agent.Mail) error {
	if !origin.IsDirectory(m.Envelope) && m.Envelope.Properties[propertyKept] == "" {
		return nil
	}
	return f.onMessage(ctx, m)
}

// An offence is a part that must not pass as it is.
type offence struct {
	part   *agent.Part
	fault  *fault
	action Action
}

func (f *Attachment) onMessage(ctx context.Context, m *agent.Mail) error {
	root, err := m.Parts()
	if err != nil {
		return err
	}
	in := &inspection{ctx: ctx, config: &f.config, blocked: f.blocked.Load()}
	offences := f.offences(in, root, m.View() != nil)
	if in.err != nil {
		return fmt.Errorf("inspect the attachments: %w", in.err)
	}
	if in.encrypted {
		m.Record(recordAllow, "encrypted content passes unread")
	}
	if len(offences) == 0 {
		return nil
	}
	return act(m, root, offences)
}

// offences returns those of part and of the parts inside it.
func (f *Attachment) offences(in *inspection, part *agent.Part, viewed bool) (found []offence) {
	if fault := in.part(part, 0); fault != nil {
		o := offence{part, fault, f.config.Action}
		if fault.uninspectable {
			o.action = f.config.Uninspectable
		}
		// A view cannot be edited, and with the root gone no message would be left.
		if o.action == ActionStrip && (viewed || part.Parent() == nil && (part.Err() != nil || isEncrypted(part))) {
			o.action = ActionReject
		}
		if found = append(found, o); o.action == ActionStrip {
			return found
		}
	}
	for _, child := range part.Children() {
		found = append(found, f.offences(in, child, viewed)...)
	}
	return found
}

// act strips and stamps before it quarantines, so that a release lets out only what the
// message was held for.
func act(m *agent.Mail, root *agent.Part, offences []offence) error {
	with := func(action Action) []offence {
		return slices.DeleteFunc(slices.Clone(offences), func(o offence) bool { return o.action != action })
	}
	if found := with(ActionDelete); len(found) > 0 {
		return agent.Discard(found[0].fault.String())
	}
	if found := with(ActionReject); len(found) > 0 {
		text := "The message has an attachment that is not allowed"
		if found[0].fault.uninspectable {
			text = "The message has content that cannot be inspected"
		}
		return because(found[0].fault.String(), agent.Reject(550, "5.7.1", text))
	}
	if found := with(ActionStrip); len(found) > 0 {
		if err := strip(m, root, found); err != nil {
			return err
		}
	}
	for _, o := range with(ActionStamp) {
		m.Record(string(ActionStamp), o.fault.String())
		if err := m.Message.Header.Set(fieldUninspected, "YES"); err != nil {
			return err
		}
	}
	if found := with(ActionQuarantine); len(found) > 0 {
		return because(found[0].fault.String(), agent.Quarantine("unwanted attachment"))
	}
	return nil
}
