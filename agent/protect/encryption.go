package protect

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// EncryptionConfig holds the settings of the encryption agent.
type EncryptionConfig struct {
	// Protector must be set.
	Protector Protector
}

// NewEncryption returns the agent "encryption", which is pinned last on OnRoutedMessage.
// It seals the mail that a rule or [Mark] has marked. No recipient can open that yet, so
// it cannot leave without the agent of [NewPrelicensing].
func NewEncryption(config EncryptionConfig) (agent.Agent, error) {
	return pinned("encryption", config.Protector, agent.Hooks{
		OnRoutedMessage: config.onRouted,
		Pins:            map[agent.Hook]agent.Pin{agent.OnRoutedMessage: agent.PinLast},
	})
}

func (c EncryptionConfig) onRouted(ctx context.Context, m *agent.Mail) error {
	template := m.Envelope.Properties[propertyTemplate]
	if !m.Required(obligationEncrypt) && (template == "" || isSealed(m)) {
		return nil
	}
	m.Require(obligationEncrypt) // in case only the template was set
	sealed, err := c.seal(ctx, m, template)
	if status := permanent(err); status != nil {
		return refuse(m, status)
	} else if err != nil {
		return fmt.Errorf("seal the message: %w", err)
	}
	// These no longer verify, and their body hash would confirm a guess at the text.
	sealed.Header.DeleteFunc(func(f envelope.Field) bool { return f.Is("DKIM-Signature") || f.Is("ARC-Message-Signature") })
	m.Message, m.Envelope.Body = sealed, ""
	m.Envelope.SetProperty(propertySealed, "true")
	delete(m.Envelope.Properties, propertyLicensed)
	m.Satisfy(obligationEncrypt)
	m.Require(obligationLicense)
	m.Record("encrypt", fmt.Sprintf("template %q", template))
	return nil
}

// seal starts afresh on mail that was sealed in an earlier pass, since a new recipient
// could not open the inner of two layers.
func (c EncryptionConfig) seal(ctx context.Context, m *agent.Mail, template string) (*envelope.Message, error) {
	msg := m.Message
	if isSealed(m) {
		if opened, err := c.Protector.Open(ctx, msg); err == nil {
			msg = opened
		} else if !errors.Is(err, ErrNotProtected) {
			return nil, err
		}
	}
	return c.Protector.Seal(ctx, msg, template)
}

// isSealed goes by the envelope, since a sender can write any header.
func isSealed(m *agent.Mail) bool { return m.Envelope.Properties[propertySealed] != "" }
