package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

const (
	contentName = "content-filter"
	fieldSCL    = "X-MS-Exchange-Organization-SCL"
	fieldJunk   = "X-Spam-Flag"
	// propertySCL tells protocol analysis the level of the connection's last message,
	// which it never sees if that is rejected or deleted.
	propertySCL = contentName + ".scl"

	sclBypass = -1
	sclMax    = 9
	never     = math.MaxInt
)

// ContentConfig holds the settings of a [Content].
type ContentConfig struct {
	// AllowPhrases give a message SCL 0, and otherwise BlockPhrases give it 9. They match
	// whole words in the subject and the text, whatever the letter case and spacing.
	// There may be 800 in all, of 256 characters each and 256 KiB together.
	AllowPhrases, BlockPhrases []string
	// Score rates a message that has none of the phrases, from 0 (wanted) to 9 (spam), or
	// -1 to bypass. It is called as a hook is, and should not change m. An error defers
	// the message. Without it, such messages get 0.
	Score func(ctx context.Context, m *agent.Mail) (int, error)

	// DeleteAt, RejectAt and QuarantineAt are the lowest levels, from 1 to 9, at which a
	// message is dropped, refused or held. They are tried in that order. RejectAt is 7 by
	// default, and the others are off. Negative means off.
	DeleteAt, RejectAt, QuarantineAt int
	// JunkAt is the lowest level at which a message gets "X-Spam-Flag: YES", for the
	// mailbox server to file it by. The default is 5; negative means off.
	JunkAt int
	// RejectText is the reply to a rejected message. The default says that it looks like spam.
	RejectText string

	// BypassSenders and BypassRecipients get SCL -1. They are written as in
	// [SenderConfig.Blocked], and compared with the envelope alone. Anyone can claim a
	// sender. A message's other recipients are filtered as usual.
	BypassSenders, BypassRecipients []string
	// MaxScanSize is the largest message that is rated. Larger ones pass without an SCL.
	// The default is 11 MiB; negative means no limit. One part's text is held in memory.
	MaxScanSize int64
	// Authenticated also filters clients that have logged in or may relay.
	Authenticated bool
	// Directories also filters Pickup and Replay mail.
	Directories bool
}

// Content is the agent "content-filter". It stamps a spam confidence level in
// X-MS-Exchange-Organization-SCL, and acts on it. A level that an earlier agent put there
// stands in place of its own; one that came with the message does not.
type Content struct {
	config              ContentConfig
	senders, recipients addresses.List
	phrases             atomic.Pointer[phrases]
}

// NewContent checks the settings and returns the agent.
func NewContent(config ContentConfig) (*Content, error) {
	f := &Content{config: config}
	f.config.MaxScanSize = limit(config.MaxScanSize, 11<<20, math.MaxInt64)
	f.config.RejectText = cmp.Or(config.RejectText, "Message rejected as spam")
	var sendersErr, recipientsErr error
	f.senders, sendersErr = addresses.NewList("BypassSenders", config.BypassSenders)
	f.recipients, recipientsErr = addresses.NewList("BypassRecipients", config.BypassRecipients)
	err := named(contentName, errors.Join(sendersErr, recipientsErr, f.config.settleThresholds()))
	if err := errors.Join(err, f.SetPhrases(config.AllowPhrases, config.BlockPhrases)); err != nil {
		return nil, err
	}
	return f, nil
}

func (c *ContentConfig) settleThresholds() error {
	rejectGiven := c.RejectAt > 0
	for _, t := range []struct {
		name     string
		level    *int
		fallback int
	}{{"DeleteAt", &c.DeleteAt, never}, {"RejectAt", &c.RejectAt, 7}, {"QuarantineAt", &c.QuarantineAt, never}, {"JunkAt", &c.JunkAt, 5}} {
		if *t.level > sclMax {
			return fmt.Errorf("%s: %d is not from 1 to 9, or negative for off", t.name, *t.level)
		}
		*t.level = limit(*t.level, t.fallback, never)
	}
	if first := min(c.DeleteAt, c.RejectAt); c.QuarantineAt != never && c.QuarantineAt >= first {
		return fmt.Errorf("nothing would reach QuarantineAt %d, as mail is rejected or deleted from %d: lower it, or change RejectAt or DeleteAt", c.QuarantineAt, first)
	}
	if rejectGiven && c.RejectAt >= c.DeleteAt {
		return fmt.Errorf("nothing would reach RejectAt %d, as mail is deleted from %d: lower it, or raise DeleteAt", c.RejectAt, c.DeleteAt)
	}
	return nil
}

// SetPhrases replaces AllowPhrases and BlockPhrases while mail flows. If one is bad, the
// old ones stay.
func (f *Content) SetPhrases(allow, block []string) error {
	p, err := newPhrases(allow, block)
	if err == nil {
		f.phrases.Store(p)
	}
	return named(contentName, err)
}

// Name implements [agent.Agent].
func (f *Content) Name() string { return contentName }

// Hooks implements [agent.Agent].
func (f *Content) Hooks() agent.Hooks {
	return agent.Hooks{OnEndOfData: f.onMessage, OnSubmittedMessage: inDirectories(f.config.Directories, f.onMessage), AntiSpam: true}
}

func (f *Content) onMessage(ctx context.Context, m *agent.Mail) error {
	if spared(m.Session, f.config.Authenticated) {
		return nil
	}
	if entry, ok := f.senders.Match(m.Envelope.Sender); ok {
		return f.apply(m, sclBypass, fmt.Sprintf("the sender is bypassed by %q", entry))
	}
	if bypassed := func(r envelope.Recipient) bool { return f.recipients.Has(r.Address) }; slices.ContainsFunc(m.Envelope.Recipients, bypassed) {
		m.Fork(bypassed, func(fork *agent.Mail) error { return f.apply(fork, sclBypass, "the recipients are bypassed") })
		if len(m.Envelope.Recipients) == 0 {
			return nil
		}
	}
	if level, ok := levelFromAgent(m); ok {
		return f.apply(m, level, "an earlier agent set it")
	}
	m.Message.Header.Delete(fieldSCL)
	if size := m.Message.Size(); size > f.config.MaxScanSize {
		m.Record(recordSkip, fmt.Sprintf("the message has %d bytes, and MaxScanSize is %d", size, f.config.MaxScanSize))
		return nil
	}
	level, why, err := f.rate(ctx, m)
	if err != nil {
		return err
	}
	return f.apply(m, level, why)
}

// levelFromAgent returns the SCL in the header, unless the message came with it.
func levelFromAgent(m *agent.Mail) (level int, ok bool) {
	for _, value := range m.Message.Header.Values(fieldSCL) {
		_, original := m.Original()
		if level, err := strconv.Atoi(value); err == nil && isLevel(level) && !slices.Contains(original.Header.Values(fieldSCL), value) {
			return level, true
		}
	}
	return 0, false
}

func isLevel(level int) bool { return level >= sclBypass && level <= sclMax }

func (f *Content) rate(ctx context.Context, m *agent.Mail) (level int, why string, err error) {
	switch found, err := f.phrases.Load().search(ctx, m); {
	case err != nil:
		return 0, "", err
	case found.allow != "":
		return 0, fmt.Sprintf("it has the allow phrase %q", found.allow), nil
	case found.block != "":
		return sclMax, fmt.Sprintf("it has the block phrase %q", found.block), nil
	case f.config.Score == nil:
		return 0, "it has no block phrase", nil
	}
	if level, err = f.config.Score(ctx, m); err != nil {
		return 0, "", fmt.Errorf("score the message: %w", err)
	}
	if !isLevel(level) {
		return 0, "", fmt.Errorf("score the message: Score returned %d, which is not from -1 to 9", level)
	}
	return level, "Score gave it", nil
}

func (f *Content) apply(m *agent.Mail, level int, why string) error {
	text := strconv.Itoa(level)
	err := m.Message.Header.Set(fieldSCL, text)
	if level >= f.config.JunkAt {
		err = errors.Join(err, m.Message.Header.Set(fieldJunk, "YES"))
	}
	if err != nil {
		return err
	}
	if m.Session != nil && level != sclBypass {
		m.Session.SetProperty(propertySCL, text)
	}
	switch reason := "SCL " + text + ", as " + why; {
	case level >= f.config.DeleteAt:
		return agent.Discard(reason)
	case level >= f.config.RejectAt:
		return because(reason, agent.Reject(550, "5.7.1", f.config.RejectText))
	case level >= f.config.QuarantineAt:
		return because(reason, agent.Quarantine("likely spam"))
	default:
		m.Record(string(ActionStamp), reason)
		return nil
	}
}
