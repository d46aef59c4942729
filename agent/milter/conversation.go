package milter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// errLocal is wrapped by a failure that is not the milter's.
var errLocal = errors.New("read the message")

// A conversation tells a milter of one client and its messages.
type conversation struct {
	link      *link // nil before it is needed, and after a failure
	mechanism string
	exempt    bool // the milter accepted the whole connection

	begun      bool // the milter has heard of a message that was not aborted
	awaiting   bool // and waits for its content
	sender     envelope.Address
	recipients []envelope.Address
}

func (c *conversation) close() {
	if c.link != nil {
		c.link.close()
	}
	*c = conversation{mechanism: c.mechanism, exempt: c.exempt}
}

// open connects, and tells the milter what the client has said so far.
func (c *conversation) open(ctx context.Context, config *Config, client agent.Client) (r reply, err error) {
	if c.link, err = dial(ctx, config); err != nil {
		return r, err
	}
	r, err = c.link.step(ctx, connectCommand(client), connectMacros(config, client)...)
	if err == nil && !r.decides() && client.Helo != "" {
		r, err = c.helo(ctx, client)
	}
	if c.exempt = r.accept; r.decides() {
		c.close()
	}
	return r, err
}

func (c *conversation) helo(ctx context.Context, client agent.Client) (reply, error) {
	if err := c.abort(ctx); err != nil {
		return reply{}, err
	}
	r, err := c.link.step(ctx, packet{commandHelo, texts(cut(client.Helo))}, heloMacros(client)...)
	// After a refusal libmilter takes no MAIL, so the next one starts afresh.
	if c.exempt = r.accept; r.decides() {
		c.close()
	}
	return r, err
}

func (c *conversation) abort(ctx context.Context) error {
	if !c.begun {
		return nil
	}
	c.begun, c.awaiting, c.recipients = false, false, nil
	return c.link.tell(ctx, commandAbort)
}

// begin starts a message. A connection that the milter has dropped since the last step,
// as on a restart, is made anew.
func (c *conversation) begin(ctx context.Context, config *Config, client agent.Client, env *envelope.Envelope) (reply, error) {
	if c.link != nil {
		if r, err := c.mail(ctx, client, env); !isLost(err) {
			return r, err
		}
		c.close()
	}
	if r, err := c.open(ctx, config, client); err != nil || r.decides() {
		return r, err
	}
	return c.mail(ctx, client, env)
}

func (c *conversation) mail(ctx context.Context, client agent.Client, env *envelope.Envelope) (reply, error) {
	if err := c.abort(ctx); err != nil {
		return reply{}, err
	}
	c.begun, c.awaiting, c.sender = true, true, env.Sender
	return c.link.step(ctx, mailCommand(env), mailMacros(env, client.Account, c.mechanism)...)
}

func (c *conversation) recipient(ctx context.Context, address envelope.Address) (reply, error) {
	r, err := c.link.step(ctx, packet{commandRecipient, texts("<" + string(address) + ">")}, recipientMacros(address)...)
	if r.refusal == nil && !slices.Contains(c.recipients, address) {
		c.recipients = append(c.recipients, address)
	}
	return r, err
}

// expects reports whether the milter waits for the content of just this envelope.
func (c *conversation) expects(env *envelope.Envelope) bool {
	return c.awaiting && c.sender == env.Sender && slices.Equal(c.recipients, env.Addresses())
}

// content sends the message, and returns the reply that ends it.
func (c *conversation) content(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) (reply, error) {
	c.awaiting = false
	if r, err := c.link.step(ctx, packet{code: commandData}, c.dataMacros(env)...); err != nil || r.decides() {
		return r, err
	}
	for f := range msg.Header.Fields() {
		if r, err := c.link.step(ctx, headerCommand(f, c.link.options&keepsLeadingSpace != 0)); err != nil || r.decides() {
			return r, err
		}
	}
	if r, err := c.link.step(ctx, packet{code: commandEndHeader}); err != nil || r.decides() {
		return r, err
	}
	if r, err := c.body(ctx, msg.Body); err != nil || r.decides() {
		return r, err
	}
	return c.link.step(ctx, packet{code: commandEnd}, queueID(env)...)
}

// dataMacros has none for a milter that may be too old to know the step.
func (c *conversation) dataMacros(env *envelope.Envelope) []string {
	if c.link.options&omitData != 0 {
		return nil
	}
	return queueID(env)
}

// headerCommand has a field's folds as LF, and cuts a value that would not fit a packet.
func headerCommand(f envelope.Field, leadingSpace bool) packet {
	_, value, _ := strings.Cut(strings.TrimSuffix(f.Raw(), "\r\n"), ":")
	if !leadingSpace {
		value = strings.TrimPrefix(value, " ")
	}
	name, value := cut(f.Name()), strings.ReplaceAll(value, "\r\n", "\n")
	return packet{commandHeader, texts(name, value[:min(len(value), maxData-len(name)-2)])}
}

func (c *conversation) body(ctx context.Context, body envelope.Body) (reply, error) {
	in, chunk := body.Open(), make([]byte, min(body.Size(), maxData))
	for left := body.Size(); left > 0 && c.link.options&omitBody == 0; left -= maxData {
		chunk = chunk[:min(left, maxData)]
		if _, err := io.ReadFull(in, chunk); err != nil {
			return reply{}, fmt.Errorf("%w: %w", errLocal, err)
		}
		if r, err := c.link.step(ctx, packet{commandBody, chunk}); err != nil || r.decides() || r.skip {
			return r, err
		}
	}
	return reply{}, nil
}
