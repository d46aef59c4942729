// Package origin tells the built-in agents where a message came from, and who sent it
// before its addresses were rewritten.
package origin

import (
	"github.com/mailroot/mailroot/envelope"
)

// Outbound rewriting leaves what it replaced in these properties, so that it hides no
// sender from rules and journaling. They outlive a process, so their form is fixed.
const (
	PropertySender = "rewrite.sender"
	PropertyFrom   = "rewrite.from"
)

// IsDirectory reports whether the message is Pickup or Replay mail.
func IsDirectory(env *envelope.Envelope) bool {
	return env.Origin.Channel == envelope.ChannelPickup || env.Origin.Channel == envelope.ChannelReplay
}

// OldSender returns the envelope sender that rewriting replaced, or "".
func OldSender(env *envelope.Envelope) envelope.Address {
	return envelope.Address(env.Properties[PropertySender])
}

// OldAuthors returns the addresses in the From field that rewriting replaced.
func OldAuthors(env *envelope.Envelope) (authors []envelope.Address) {
	for entry := range envelope.ParseAddressList(env.Properties[PropertyFrom]) {
		if entry.Address != "" {
			authors = append(authors, entry.Address)
		}
	}
	return authors
}
