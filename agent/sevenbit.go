package agent

import (
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/downgrade"
)

// SevenBit returns msg in a form that every SMTP server takes as it is, which is the
// form to sign: no 8-bit byte, no NUL, no bare CR or LF, and no line over 998 bytes.
// It changes as little as it can, and returns msg itself if that fits. The result's
// body may lie in that of msg.
//
// If there is no such form, the error is a permanent *[envelope.Status]: 5.6.7 for an
// address in the header that needs SMTPUTF8, and 5.6.3 for the rest.
func SevenBit(msg *envelope.Message) (*envelope.Message, error) {
	fitted, err := downgrade.Fit(msg, downgrade.Peer{})
	if err != nil {
		return nil, err
	}
	return fitted.Message, nil
}
