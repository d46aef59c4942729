package milter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// The values of the property that says a milter has seen Pickup or Replay mail.
const (
	stateDone = "done"
	stateHeld = "quarantine: " // and the reason
)

type filter struct{ Config }

// A session is the agent's state for one SMTP connection.
type session struct {
	conversation
	// settled is set once the milter has no more to say on the message under way.
	settled bool
	// verdict is then what becomes of it, and refusal what each further command gets.
	verdict, refusal error
}

// A recorder is a Mail or a Session.
type recorder interface{ Record(action, reason string) }

func (f *filter) onConnect(ctx context.Context, s *agent.Session) error {
	c := agent.State[session](s)
	r, err := c.open(ctx, &f.Config, s.Client)
	return c.greeted(s, r, err)
}

func (f *filter) onHelo(ctx context.Context, s *agent.Session) error {
	c := agent.State[session](s)
	if c.link == nil {
		return nil // it hears the name before MAIL, if it wants to
	}
	r, err := c.helo(ctx, s.Client)
	return c.greeted(s, r, err)
}

// greeted leaves a failure to MAIL, which tries again and has mail to apply the fallback to.
func (c *session) greeted(s *agent.Session, r reply, err error) error {
	if err != nil {
		c.close()
	} else if r.accept {
		s.Record("accept", "the milter accepted the connection")
	}
	return r.refusal
}

func (f *filter) onAuth(_ context.Context, s *agent.Session, mechanism string) error {
	agent.State[session](s).mechanism = mechanism
	return nil
}

func (f *filter) onMail(ctx context.Context, s *agent.Session) error {
	c := agent.State[session](s)
	if c.settled, c.verdict, c.refusal = c.exempt, nil, nil; c.exempt {
		return nil
	}
	r, err := c.begin(ctx, &f.Config, s.Client, s.Envelope)
	return f.answerCommand(ctx, s, r, err)
}

func (f *filter) onRecipient(ctx context.Context, s *agent.Session, recipient *envelope.Recipient) error {
	c := agent.State[session](s)
	if c.settled || !c.awaiting { // if it is neither, the envelope is told anew with the content
		return c.refusal
	}
	r, err := c.recipient(ctx, recipient.Address)
	return f.answerCommand(ctx, s, r, err)
}

// answerCommand keeps a discard for the end of the data, as it is for all recipients.
func (f *filter) answerCommand(ctx context.Context, s *agent.Session, r reply, err error) error {
	c := agent.State[session](s)
	switch {
	case err != nil:
		c.close()
		c.refusal = f.fallBack(ctx, s, err)
		c.settled, c.verdict = true, c.refusal
		return c.refusal
	case r.accept || r.discard:
		c.settled, c.verdict = true, verdictOf(s, r)
	}
	return r.refusal
}

func (f *filter) onEndOfData(ctx context.Context, m *agent.Mail) error {
	c := agent.State[session](m.Session)
	if c.settled || c.exempt {
		return c.verdict
	}
	_, err := f.scan(ctx, &c.conversation, m.Session.Client, m)
	return err
}

func (f *filter) onReset(ctx context.Context, s *agent.Session) error {
	if c := agent.State[session](s); c.abort(ctx) != nil {
		c.close()
	}
	return nil
}

func (f *filter) onDisconnect(_ context.Context, s *agent.Session) error {
	agent.State[session](s).close()
	return nil
}

// onSubmitted notes what it has filtered, so that mail which is released or resubmitted
// is not changed twice.
func (f *filter) onSubmitted(ctx context.Context, m *agent.Mail) error {
	origin, property := m.Envelope.Origin, "milter."+f.Name
	state := m.Envelope.Properties[property]
	if reason, held := strings.CutPrefix(state, stateHeld); held {
		return agent.Quarantine(reason) // which Release overrules
	}
	if state != "" || origin.Channel != envelope.ChannelPickup && origin.Channel != envelope.ChannelReplay {
		return nil
	}
	var c conversation
	defer c.close()
	state, err := f.scan(ctx, &c, clientOf(origin), m)
	m.Envelope.SetProperty(property, state)
	return err
}

// clientOf presents a file as mail from loopback, unless it names the client that it
// came from.
func clientOf(origin envelope.Origin) agent.Client {
	ip := origin.IP
	if !ip.IsValid() || ip.IsUnspecified() {
		ip = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return agent.Client{Remote: netip.AddrPortFrom(ip, 0), Source: string(origin.Channel), Helo: cmp.Or(origin.Helo, "localhost")}
}

// scan has the milter judge a message, and makes its changes. The state is empty unless
// the milter let the message pass, or quarantined it.
func (f *filter) scan(ctx context.Context, c *conversation, client agent.Client, m *agent.Mail) (state string, verdict error) {
	r, err := f.present(ctx, c, client, m)
	if err != nil {
		c.close()
		return "", f.fallBack(ctx, m, err)
	}
	if r.discard || r.refusal != nil || len(m.Envelope.Recipients) == 0 {
		return "", cmp.Or(r.refusal, verdictOf(m, r))
	}
	if len(r.changes) == 0 {
		m.Record("accept", "the milter accepted the message")
		return stateDone, nil
	}
	err = apply(m, r.changes, c.link.changes, c.link.options&keepsLeadingSpace != 0)
	if reason, held := quarantineReason(r.changes); held { // whatever became of the other changes
		if err != nil {
			m.Record("error", "no change was made: "+err.Error())
		}
		return stateHeld + reason, agent.Quarantine(reason)
	}
	if err != nil {
		return "", f.fallBack(ctx, m, err)
	}
	return stateDone, nil
}

// present first gives the envelope if the milter has not heard it as it now is: that of a
// file, of a fork, or with recipients that were refused or rewritten after its turn.
func (f *filter) present(ctx context.Context, c *conversation, client agent.Client, m *agent.Mail) (reply, error) {
	if c.expects(m.Envelope) {
		if r, err := c.content(ctx, m.Envelope, m.Message); !isLost(err) {
			return r, err
		}
		c.close() // it may have tired of waiting for a slow client
	}
	if r, err := c.begin(ctx, &f.Config, client, m.Envelope); err != nil || r.decides() {
		return r, err
	}
	for _, address := range m.Envelope.Addresses() {
		r, err := c.recipient(ctx, address)
		if err != nil || r.accept || r.discard {
			return r, err
		}
		if r.refusal != nil {
			m.RemoveRecipients(r.refusal, address)
		}
	}
	if len(m.Envelope.Recipients) == 0 {
		return reply{}, nil
	}
	return c.content(ctx, m.Envelope, m.Message)
}

// verdictOf returns the verdict for a reply that is no refusal.
func verdictOf(events recorder, r reply) error {
	if r.discard {
		return agent.Discard("the milter discarded the message")
	}
	if r.accept {
		events.Record("accept", "the milter accepted the message before its end")
	}
	return nil
}

// fallBack returns the verdict for a failure. One of the gateway's own always defers, so
// that a shutdown neither lets mail past nor bounces it.
func (f *filter) fallBack(ctx context.Context, events recorder, cause error) error {
	if deadline, ok := ctx.Deadline(); ctx.Err() != nil || ok && !time.Now().Before(deadline) {
		return fmt.Errorf("wait for the milter at %s: %w", f.Address, cmp.Or(ctx.Err(), context.DeadlineExceeded))
	}
	if errors.Is(cause, errLocal) {
		return cause
	}
	reason := fmt.Sprintf("the milter at %s failed: %v", f.Address, cause)
	switch f.Fallback {
	case FallbackAccept:
		events.Record("skip", reason)
		return nil
	case FallbackReject:
		return fmt.Errorf("%s: %w", reason, agent.Reject(554, "5.3.0", "A mail filter is unavailable"))
	}
	return agent.Defer(0, reason)
}
