package envelope

import "strings"

// BodyType is the BODY parameter of MAIL. Empty means that none was given.
type BodyType string

// The body types of RFC 6152 and RFC 3030.
const (
	Body7Bit       BodyType = "7BIT"
	Body8BitMIME   BodyType = "8BITMIME"
	BodyBinaryMIME BodyType = "BINARYMIME"
)

// Return is the RET parameter of MAIL: how much of a message comes back in a
// failure report. Empty means that none was given, and is treated as ReturnFull.
type Return string

// The values of RFC 3461, 4.3.
const (
	ReturnFull    Return = "FULL"
	ReturnHeaders Return = "HDRS"
)

// Notify is the NOTIFY parameter of RCPT: the outcomes that the sender wants to
// hear of. Zero means that none was given.
type Notify uint8

// The conditions of RFC 3461, 4.1. NotifyNever overrides the others.
const (
	NotifyNever Notify = 1 << iota
	NotifySuccess
	NotifyFailure
	NotifyDelay
)

// Wants reports whether the sender is to hear of the outcome. With no
// parameter, that is so for failures and delays.
func (n Notify) Wants(outcome Notify) bool {
	if n == 0 {
		n = NotifyFailure | NotifyDelay
	}
	return n&NotifyNever == 0 && n&outcome != 0
}

// String returns the parameter's value, such as "SUCCESS,FAILURE".
func (n Notify) String() string {
	if n&NotifyNever != 0 {
		return "NEVER"
	}
	var words []string
	for i, word := range []string{"SUCCESS", "FAILURE", "DELAY"} {
		if n&(NotifySuccess<<i) != 0 {
			words = append(words, word)
		}
	}
	return strings.Join(words, ",")
}

// OriginalRecipient is the ORCPT parameter of RCPT: the recipient as the sender
// first gave it. The zero value means that none was given.
type OriginalRecipient struct {
	Type    string // in lower case; usually "rfc822"
	Address string // decoded
}

// A Param is a MAIL or RCPT parameter that mailroot does not know. It survives
// the queue and an export, and is not sent over SMTP.
type Param struct {
	Name, Value string
}
