// Package downgrade makes a message fit what an SMTP peer can take. It changes as
// little as it can, and nothing in a message that already fits.
package downgrade

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/mimepart"
	"github.com/mailroot/mailroot/internal/punycode"
)

// A Peer says what the next hop offers. What fits the zero Peer fits every other.
type Peer struct {
	EightBitMIME bool // RFC 6152
	SMTPUTF8     bool // RFC 6531
}

// A Result is a message with no NUL, no bare CR or LF, no line over 998 bytes and
// nothing that its peer lacks.
type Result struct {
	// Message is the very one that was given if that fits. Otherwise it reads from
	// the original's body, and is good for as long as that is.
	Message *envelope.Message
	// Needs is what the content uses of the peer's offer.
	Needs Peer
	// Note says what was changed, and warns if that may break a DKIM signature. It
	// is empty if nothing was.
	Note string
}

// Fit returns msg in a form that peer takes. If there is none, the error is a
// permanent *[envelope.Status]: 5.6.7 for an address in the header that has no
// ASCII form, and 5.6.3 for the rest. Any other error comes from reading the body.
func Fit(msg *envelope.Message, peer Peer) (Result, error) {
	inHeader := headerTraits(&msg.Header)
	inBody, err := bodyTraits(msg.Body)
	if err != nil {
		return Result{}, err
	}
	// Only a walk can tell 8-bit content from 8-bit text in the header of a part.
	mayHideUTF8 := inBody&eightBit != 0 && isMultipart(&msg.Header)
	if inHeader&peer.refusesInHeader() == 0 && inBody&peer.refusesInBody() == 0 && !mayHideUTF8 && !endsInBinary(msg, inBody) {
		return Result{Message: msg, Needs: needs(inHeader, inBody)}, nil
	}
	c := converter{peer: peer}
	return c.convert(msg, inBody)
}

func isMultipart(header *envelope.Header) bool {
	mediaType, _ := mimepart.SplitParams(header.Get("Content-Type"))
	return strings.HasPrefix(mediaType, "multipart/")
}

// endsInBinary reports whether the line end that SMTP adds could spoil content.
func endsInBinary(msg *envelope.Message, inBody traits) bool {
	return inBody&openLine != 0 && strings.EqualFold(msg.Header.Get(transferEncoding), string(mimepart.Binary))
}

func needs(inHeader, inBody traits) Peer {
	return Peer{EightBitMIME: inHeader&(eightBit|utf8Text) != 0 || inBody&eightBit != 0, SMTPUTF8: inHeader&utf8Text != 0}
}

func (p Peer) refusesInBody() traits {
	if p.EightBitMIME {
		return nul | bareLineEnd | longLine
	}
	return nul | bareLineEnd | longLine | eightBit
}

// refusesInHeader lets bytes that are not UTF-8 go to any 8-bit peer. No standard
// allows them, but servers take them, and converting means guessing their charset.
func (p Peer) refusesInHeader() traits {
	if p.SMTPUTF8 {
		return p.refusesInBody()
	}
	return p.refusesInBody() | utf8Text
}

// Address returns a in ASCII, with its domain in A-labels (RFC 5890). If there is
// no such form, the error is a 5.6.7 *[envelope.Status].
func Address(a envelope.Address) (envelope.Address, error) {
	if charset.IsASCII(a) {
		return a, nil
	}
	domain, err := punycode.Domain(a.Domain())
	if err == nil && charset.IsASCII(a.Local()) {
		var converted envelope.Address
		if converted, err = envelope.ParseAddress(a.Local() + "@" + domain); err == nil {
			return converted, nil
		}
	}
	// The address stays out of Text, which a blind recipient's must not reach.
	return "", &envelope.Status{Code: 553, Enhanced: "5.6.7", Text: "A non-ASCII address needs SMTPUTF8, which the next hop lacks", Err: err}
}

func cannotConvert(format string, args ...any) error {
	return &envelope.Status{Code: 554, Enhanced: "5.6.3", Text: "The next hop cannot take the message as it is, and " + fmt.Sprintf(format, args...)}
}

func describe(changes []string, original *envelope.Header) string {
	var distinct []string
	for _, change := range changes {
		if !slices.Contains(distinct, change) {
			distinct = append(distinct, change)
		}
	}
	note := strings.Join(distinct, "; ")
	if note != "" && original.Has("DKIM-Signature") {
		note += "; the DKIM signature may no longer verify"
	}
	return note
}
