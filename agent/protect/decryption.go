package protect

import (
	"context"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/agent"
)

// DecryptionConfig holds the settings of the decryption agent.
type DecryptionConfig struct {
	// Protector must be set.
	Protector Protector
	// Mandatory rejects protected mail that cannot be opened, such as mail that is
	// encrypted for its recipients alone. By default that goes on unread.
	Mandatory bool
}

// NewDecryption returns the agent "decryption", which is pinned first on
// OnSubmittedMessage. It gives later agents a clear view of protected mail
// ([agent.Mail.SetView]). The message itself stays as it came.
func NewDecryption(config DecryptionConfig) (agent.Agent, error) {
	return pinned("decryption", config.Protector, agent.Hooks{
		OnSubmittedMessage: config.onSubmitted,
		Pins:               map[agent.Hook]agent.Pin{agent.OnSubmittedMessage: agent.PinFirst},
	})
}

func (c DecryptionConfig) onSubmitted(ctx context.Context, m *agent.Mail) error {
	view, err := openLayers(ctx, c.Protector, m.Message)
	switch status := permanent(err); {
	case err == nil:
		m.SetView(view)
		m.Record("decrypt", "later agents can read the message")
	case errors.Is(err, ErrNotProtected):
	case status == nil:
		return fmt.Errorf("open the message: %w", err)
	case c.Mandatory:
		return rejection(status)
	default:
		m.Record("skip", "the message goes on unread: "+err.Error())
	}
	return nil
}
