package envelope

import (
	"maps"
	"net/netip"
	"slices"
)

// An Envelope says who a message is from and who gets it, whatever its header
// shows, and carries what is known about it from stage to stage.
type Envelope struct {
	// ID names the message in events. Forks keep it, and it survives an export,
	// so it is not unique among the entries of a queue.
	ID string
	// Sender is where reports go. The null sender, "", never gets one.
	Sender     Address
	Recipients []Recipient
	// InvalidRecipients is set by a parser to the recipients, as written, that are
	// not addresses. The sender is owed a report on them, which a directory watcher
	// or a queue makes. They are not exported.
	InvalidRecipients []string

	Body     BodyType // BODY (RFC 6152)
	Return   Return   // RET (RFC 3461, 4.3)
	EnvID    string   // ENVID (RFC 3461, 4.4), decoded
	Auth     string   // AUTH (RFC 4954, 5), decoded: a claim, unlike Origin.Account
	SMTPUTF8 bool     // SMTPUTF8 (RFC 6531)
	Params   []Param  // other MAIL parameters

	Origin Origin
	// NeverExpire makes a queue retry for as long as it takes, as a journal
	// report needs.
	NeverExpire bool
	// Properties are notes that agents leave for each other. A queue persists
	// them, and they are never sent over SMTP. Start a key with the name of its
	// agent and a dot; "mailroot." is reserved.
	Properties map[string]string
}

// A Recipient is one destination of a message.
type Recipient struct {
	Address  Address
	Notify   Notify            // NOTIFY (RFC 3461, 4.1)
	Original OriginalRecipient // ORCPT (RFC 3461, 4.2)
	Params   []Param           // other RCPT parameters
	// Hop names the next hop, once the recipient is routed. Empty means
	// [DefaultHop].
	Hop string
}

// DefaultHop is the name of the hop for recipients that were given no other.
const DefaultHop = "default"

// Origin says how a message came in.
type Origin struct {
	// Channel is the way in. Unlike Source, a file can set it only if its creator
	// is trusted.
	Channel Channel
	// Source names the connector or directory (X-Source).
	Source string
	// CreatedBy names the system that wrote a Replay file (X-CreatedBy).
	CreatedBy string
	// Helo is the name that the SMTP client gave (X-HeloDomain).
	Helo string
	// IP is the SMTP client's address (X-SourceIPAddress).
	IP netip.Addr
	// Account is who the SMTP client proved to be.
	Account string
	// RelayRule names the account or rule that let the SMTP client relay.
	RelayRule string
	// ExtendedProps and LegacyExch50 are Exchange's own opaque data
	// (X-ExtendedMessageProps, X-LegacyExch50), kept for an export.
	ExtendedProps, LegacyExch50 string
}

// Anonymous reports whether the message came over SMTP from a client that
// neither logged in nor was allowed to relay. Its sender may be forged.
func (o Origin) Anonymous() bool {
	return o.Channel == ChannelSMTP && o.Account == "" && o.RelayRule == ""
}

// A Channel is a way by which messages come in. It is empty for a message that
// the host made itself.
type Channel string

// The channels of this module.
const (
	ChannelPickup Channel = "pickup"
	ChannelReplay Channel = "replay"
	ChannelSMTP   Channel = "smtp"
	ChannelAgent  Channel = "agent"  // submitted by an agent
	ChannelReport Channel = "report" // a delivery status notification of our own
)

// Clone returns a copy that shares nothing with e.
func (e *Envelope) Clone() *Envelope { return e.WithRecipients(e.Recipients...) }

// WithRecipients returns a clone of e that has the given recipients instead.
func (e *Envelope) WithRecipients(recipients ...Recipient) *Envelope {
	clone := *e
	clone.Recipients = slices.Clone(recipients)
	for i := range clone.Recipients {
		clone.Recipients[i].Params = slices.Clone(recipients[i].Params)
	}
	clone.InvalidRecipients = slices.Clone(e.InvalidRecipients)
	clone.Params = slices.Clone(e.Params)
	clone.Properties = maps.Clone(e.Properties)
	return &clone
}

// Addresses returns the address of each recipient.
func (e *Envelope) Addresses() []Address {
	addresses := make([]Address, len(e.Recipients))
	for i := range e.Recipients {
		addresses[i] = e.Recipients[i].Address
	}
	return addresses
}

// SetProperty sets one of the Properties, making the map if there is none.
func (e *Envelope) SetProperty(key, value string) {
	if e.Properties == nil {
		e.Properties = map[string]string{}
	}
	e.Properties[key] = value
}
