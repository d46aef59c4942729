package esmtp

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// Limits on encoded values.
const (
	maxEnvID = 100 // RFC 3461, 4.4
	maxORCPT = 500 // RFC 3461, 4.2
	maxAuth  = 500 // RFC 4954, 3
)

// A Dialect is how closely parameters must follow the RFCs.
type Dialect uint8

const (
	// Wire is for an SMTP command: the grammar and the limits hold.
	Wire Dialect = iota
	// Lenient is for files that other programs wrote. It allows a semicolon after
	// a value, ORCPT without a type, text that is not xtext, any length, and the
	// folds that Exchange puts inside X-ExtendedProps.
	Lenient
	// Stored reads back exactly what [StoreMail] and [StoreRcpt] wrote.
	Stored
)

var (
	errKeyword  = errors.New("is malformed")
	errRepeated = errors.New("is given twice")
	errLength   = errors.New("is too long")
	errXtext    = errors.New("must be printable text in xtext")
)

// ReadMail sets the fields of env from the parameters that follow the address.
// Those it does not know, SIZE among them, are added to env.Params. A bad
// parameter is left out and the rest are still read; the error is then a 501
// *[envelope.Status] for the first.
func (d Dialect) ReadMail(env *envelope.Envelope, params string) error {
	return d.read(params, mailKeywords, &env.Params, func(keyword, value string) (err error) {
		switch keyword {
		case "BODY":
			env.Body, err = oneOf(value, envelope.Body7Bit, envelope.Body8BitMIME, envelope.BodyBinaryMIME)
		case "RET":
			env.Return, err = oneOf(value, envelope.ReturnFull, envelope.ReturnHeaders)
		case "ENVID":
			env.EnvID, err = d.xtext(value, maxEnvID, isPrintableASCII)
		case "AUTH":
			env.Auth, err = d.xtext(value, maxAuth, isText)
		case "SMTPUTF8":
			if value != "" {
				return errors.New("takes no value")
			}
			env.SMTPUTF8 = true
		}
		return err
	})
}

// ReadRcpt is like [Dialect.ReadMail] for a recipient.
func (d Dialect) ReadRcpt(r *envelope.Recipient, params string) error {
	return d.read(params, rcptKeywords, &r.Params, func(keyword, value string) (err error) {
		switch keyword {
		case "NOTIFY":
			r.Notify, err = d.notify(value)
		case "ORCPT":
			r.Original, err = d.original(value)
		}
		return err
	})
}

var (
	mailKeywords = []string{"BODY", "RET", "ENVID", "AUTH", "SMTPUTF8"}
	rcptKeywords = []string{"NOTIFY", "ORCPT"}
)

func indexKeyword(keywords []string, name string) int {
	return slices.IndexFunc(keywords, func(keyword string) bool {
		return len(keyword) == len(name) && strings.EqualFold(keyword, name)
	})
}

func (d Dialect) read(params string, keywords []string, others *[]envelope.Param, set func(keyword, value string) error) error {
	var first error
	var seen uint
	for _, word := range d.words(params) {
		name, value, hasValue := strings.Cut(word, "=")
		var err error
		switch i := indexKeyword(keywords, name); {
		case !isKeyword(name), d == Wire && hasValue && value == "":
			err = errKeyword
		case i >= 0 && seen&(1<<i) != 0:
			err = errRepeated
		case i >= 0:
			seen |= 1 << i
			err = set(keywords[i], value)
		case !isValue(value):
			err = errKeyword
		default:
			*others = append(*others, envelope.Param{Name: name, Value: value})
		}
		if err != nil && first == nil {
			first = &envelope.Status{Code: 501, Enhanced: "5.5.4", Text: fmt.Sprintf("Parameter %+.40q %v", name, err)}
		}
	}
	return first
}

func (d Dialect) words(params string) []string {
	words := strings.FieldsFunc(params, func(r rune) bool { return r == ' ' || r == '\t' })
	if d != Lenient {
		return words
	}
	joined := words[:0]
	for i := 0; i < len(words); {
		end := i + 1
		if name, _, _ := strings.Cut(words[i], "="); strings.EqualFold(name, "X-ExtendedProps") {
			for end < len(words) && continuesBase64(words[end]) && !strings.HasSuffix(words[end-1], ";") {
				end++
			}
		}
		if word := strings.TrimRight(strings.Join(words[i:end], ""), ";"); word != "" {
			joined = append(joined, word)
		}
		i = end
	}
	return joined
}

func continuesBase64(word string) bool {
	return !strings.EqualFold(word, "SMTPUTF8") &&
		!strings.ContainsFunc(strings.TrimRight(word, "=;"), func(r rune) bool { return !isAlphanumeric(r) && r != '+' && r != '/' })
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}

// isKeyword follows esmtp-keyword (RFC 5321, 4.1.2), which address types fit too.
func isKeyword(s string) bool {
	return s != "" && s[0] != '-' && !strings.ContainsFunc(s, func(r rune) bool { return !isAlphanumeric(r) && r != '-' })
}

func isValue(s string) bool { return isText(s) && !strings.Contains(s, " ") }

func oneOf[T ~string](value string, choices ...T) (T, error) {
	for _, choice := range choices {
		if len(value) == len(choice) && strings.EqualFold(value, string(choice)) {
			return choice, nil
		}
	}
	return "", fmt.Errorf("must be one of %v", choices)
}

func (d Dialect) xtext(value string, limit int, allowed func(string) bool) (string, error) {
	decoded, ok := DecodeXtext(value)
	switch {
	case d == Wire && len(value) > limit:
		return "", errLength
	case ok && decoded != "" && (d == Stored || allowed(decoded)):
		return decoded, nil
	case d == Lenient && value != "" && isText(value):
		return value, nil // such as user+tag@example.com, which nobody encoded
	}
	return "", errXtext
}

func (d Dialect) notify(value string) (envelope.Notify, error) {
	var notify envelope.Notify
	for word := range strings.SplitSeq(value, ",") {
		i := indexKeyword([]string{"NEVER", "SUCCESS", "FAILURE", "DELAY"}, word)
		if i < 0 {
			return 0, errNotify
		}
		notify |= envelope.NotifyNever << i
	}
	if notify&envelope.NotifyNever == 0 {
		return notify, nil
	}
	if d == Wire && strings.Contains(value, ",") {
		return 0, errNotify
	}
	return envelope.NotifyNever, nil
}

var errNotify = errors.New("must be NEVER, or a list of SUCCESS, FAILURE and DELAY")

func (d Dialect) original(value string) (envelope.OriginalRecipient, error) {
	if d == Wire && len(value) > maxORCPT {
		return envelope.OriginalRecipient{}, errLength
	}
	kind, encoded, typed := strings.Cut(value, ";")
	if !typed || !isKeyword(kind) {
		if d != Lenient {
			return envelope.OriginalRecipient{}, errors.New("must be an address type, a semicolon and an address")
		}
		kind, encoded = typeRFC822, value
	}
	if kind = strings.ToLower(kind); kind == typeUTF8 {
		address, ok := decodeUTF8Address(encoded)
		if !ok || address == "" || d != Stored && !isText(address) {
			return envelope.OriginalRecipient{}, errors.New("must be an address in a form of RFC 6533")
		}
		return envelope.OriginalRecipient{Type: kind, Address: address}, nil
	}
	// Some clients put UTF-8 under the rfc822 type. AppendRcpt mends that.
	address, err := d.xtext(encoded, maxORCPT, isText)
	if err != nil {
		return envelope.OriginalRecipient{}, err
	}
	return envelope.OriginalRecipient{Type: kind, Address: address}, nil
}
