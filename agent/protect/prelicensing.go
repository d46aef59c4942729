package protect

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// pinFinal follows every agent that could add a recipient.
const pinFinal agent.Pin = math.MaxInt32

// PrelicensingConfig holds the settings of the prelicensing agent.
type PrelicensingConfig struct {
	// Protector must be set, and be able to license what the encryption agent seals.
	Protector Protector
}

// NewPrelicensing returns the agent "prelicensing", which gives the recipients of sealed
// mail the means to open it offline. Those in To and Cc share a copy, and every other
// gets one of its own. A recipient who cannot be given the means fails with 5.7.5.
//
// It is pinned after encryption on OnRoutedMessage, and at the very end of
// OnCategorizedMessage for recipients who were added in between.
func NewPrelicensing(config PrelicensingConfig) (agent.Agent, error) {
	return pinned("prelicensing", config.Protector, agent.Hooks{
		OnRoutedMessage:      config.onMessage,
		OnCategorizedMessage: config.onMessage,
		Pins:                 map[agent.Hook]agent.Pin{agent.OnRoutedMessage: agent.PinLast + 1, agent.OnCategorizedMessage: pinFinal},
	})
}

func (c PrelicensingConfig) onMessage(ctx context.Context, m *agent.Mail) error {
	if !isSealed(m) {
		return nil
	}
	for _, audience := range audiences(m) {
		var failure error
		m.Fork(func(r envelope.Recipient) bool { return slices.Contains(audience, r.Address) }, func(fork *agent.Mail) error {
			failure = c.license(ctx, fork)
			return failure
		})
		if failure != nil && !agent.IsVerdict(failure) {
			return failure
		}
	}
	m.Satisfy(obligationLicense)
	return nil
}

// audiences groups the recipients without a licence into those who may share a copy. A
// licence names its holder, so they are the ones whom the header names anyway.
func audiences(m *agent.Mail) [][]envelope.Address {
	licensed, shown := map[string]bool{}, map[string]bool{}
	for holder := range strings.FieldsSeq(m.Envelope.Properties[propertyLicensed]) {
		licensed[holder] = true
	}
	for _, address := range append(m.Message.Header.Addresses("To"), m.Message.Header.Addresses("Cc")...) {
		shown[digest(address)] = true
	}
	var open []envelope.Address
	var blind [][]envelope.Address
	for _, address := range m.Envelope.Addresses() {
		switch key := digest(address); {
		case licensed[key]:
		case shown[key]:
			open = append(open, address)
		default:
			blind = append(blind, []envelope.Address{address})
		}
	}
	if len(open) == 0 {
		return blind
	}
	return slices.Insert(blind, 0, open)
}

// license makes m the copy for its recipients.
func (c PrelicensingConfig) license(ctx context.Context, m *agent.Mail) error {
	m.Require(obligationLicense)
	licensed, refused, err := c.Protector.License(ctx, m.Message, m.Envelope.Properties[propertyTemplate], m.Envelope.Addresses())
	switch status := permanent(err); {
	case status != nil:
		return refuse(m, status)
	case errors.Is(err, ErrNotProtected):
		return refuse(m, cryptoFailure("The message was changed after it was encrypted, and cannot be opened by a new recipient", nil))
	case err != nil:
		return fmt.Errorf("license the message: %w", err)
	}
	if len(refused) > 0 {
		m.RemoveRecipients(refuse(m, cryptoFailure("The message must be encrypted, and the recipient has no usable certificate or key", nil)), refused...)
	}
	holders := make([]string, len(m.Envelope.Recipients))
	for i, r := range m.Envelope.Recipients {
		holders[i] = digest(r.Address)
	}
	if len(holders) > 0 {
		m.Message = licensed
		m.Envelope.SetProperty(propertyLicensed, strings.Join(holders, " "))
		m.Satisfy(obligationLicense)
		m.Record("license", "the recipients can open the message")
	}
	return nil
}

// digest stands for an address in a property, which travels with other recipients.
func digest(address envelope.Address) string {
	sum := sha256.Sum256([]byte(address.Canonical()))
	return base64.RawURLEncoding.EncodeToString(sum[:12])
}

func cryptoFailure(text string, cause error) *envelope.Status {
	return &envelope.Status{Code: 554, Enhanced: "5.7.5", Text: text, Err: cause} // RFC 3463, 3.8
}
