package rules

import (
	"context"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// Conditions are tests of a message, under Exchange's names. Each field that is set is
// one test, which any one of its values meets. Letter case never counts.
//
// Words are whole words or phrases, without wildcards. Patterns are in the syntax of
// [regexp], match anywhere, and have ^ and $ at each line. A domain is "example.com", or
// "*.example.com" for that domain and all below it.
//
// Tests of the header see what earlier rules did to it. Tests of the body, attachments
// and size see the message as it reached the agent, so a disclaimer sets off no rule.
type Conditions struct {
	// These test the sender; see [Rule.SenderIn].
	From                       []envelope.Address
	FromMemberOf               []envelope.Address
	FromScope                  Scope
	SenderDomainIs             []string
	FromAddressContainsWords   []string
	FromAddressMatchesPatterns []string
	// SenderIPRanges holds "192.0.2.1", "192.0.2.0/24" or "192.0.2.1-192.0.2.9", for the
	// SMTP client's address.
	SenderIPRanges []string

	// These test each envelope recipient, and the actions reach only those that fit.
	// SentTo also knows a recipient by the alias or group that the sender gave.
	SentTo                          []envelope.Address
	SentToMemberOf                  []envelope.Address
	SentToScope                     Scope
	RecipientDomainIs               []string
	RecipientAddressContainsWords   []string
	RecipientAddressMatchesPatterns []string

	// With these, one envelope recipient that fits brings the actions on all.
	AnyOfRecipientAddressContainsWords   []string
	AnyOfRecipientAddressMatchesPatterns []string

	// These look for an address in the To and Cc fields.
	AnyOfToHeader   []envelope.Address
	AnyOfCcHeader   []envelope.Address
	AnyOfToCcHeader []envelope.Address

	SubjectContainsWords         []string
	SubjectMatchesPatterns       []string
	SubjectOrBodyContainsWords   []string
	SubjectOrBodyMatchesPatterns []string
	// In these each key names a field, and is a test of its own.
	HeaderContainsWords   map[string][]string
	HeaderMatchesPatterns map[string][]string

	// These read text files, attached messages, zip files and office documents.
	AttachmentContainsWords   []string
	AttachmentMatchesPatterns []string
	// AttachmentNameMatchesPatterns sees into attached messages, but not into zip files.
	AttachmentNameMatchesPatterns []string

	// AttachmentSizeOver is met by an attachment of at least so many bytes, decoded.
	AttachmentSizeOver int64
	// MessageSizeOver is met by a message of at least so many bytes.
	MessageSizeOver int64
	// SCLOver is met by a spam confidence level of at least this, from -1 to 9. Mail that
	// no agent has rated does not meet it.
	SCLOver *int
	// WithImportance reads the Importance field, or else X-Priority.
	WithImportance Importance

	// Custom and CustomRecipient are the host's own tests, each a test of its own.
	Custom          []Condition          `json:"-"`
	CustomRecipient []RecipientCondition `json:"-"`
}

// A Condition is a host's test of a message, which it must not change. It is called from
// several goroutines at once.
type Condition func(ctx context.Context, m *agent.Mail) (bool, error)

// A RecipientCondition is like a [Condition], for one recipient.
type RecipientCondition func(ctx context.Context, m *agent.Mail, recipient envelope.Recipient) (bool, error)

// A Scope is one side of the organization's edge, which the pipeline's accepted domains
// draw. The sender of anonymous SMTP mail is external, whatever address it claims.
type Scope string

// The scopes.
const (
	Internal Scope = "internal"
	External Scope = "external"
)

// Importance is how urgent a sender says that a message is.
type Importance string

// The levels. Mail that names none is normal.
const (
	ImportanceLow    Importance = "low"
	ImportanceNormal Importance = "normal"
	ImportanceHigh   Importance = "high"
)
