package esmtp

import (
	"cmp"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
)

const (
	typeRFC822 = "rfc822"
	typeUTF8   = "utf-8"
)

// Extensions says what a peer offers.
type Extensions struct {
	EightBitMIME, BinaryMIME, DSN, SMTPUTF8 bool
	// Auth is set once the client has logged in.
	Auth bool
}

// AppendMail appends, each after a space, the parameters of env that the peer
// takes. A value that is invalid or too long is left out, and so is env.Params.
// BODY and SMTPUTF8 are written as env has them: a caller that knows better
// passes a copy.
func AppendMail(out []byte, env *envelope.Envelope, peer Extensions) []byte {
	if peer.EightBitMIME && (env.Body == envelope.Body7Bit || env.Body == envelope.Body8BitMIME) ||
		peer.BinaryMIME && env.Body == envelope.BodyBinaryMIME {
		out = appendParam(out, "BODY", string(env.Body))
	}
	if peer.DSN && (env.Return == envelope.ReturnFull || env.Return == envelope.ReturnHeaders) {
		out = appendParam(out, "RET", string(env.Return))
	}
	if peer.DSN && isPrintableASCII(env.EnvID) {
		if id := EncodeXtext(env.EnvID); len(id) <= maxEnvID {
			out = appendParam(out, "ENVID", id)
		}
	}
	if peer.Auth && env.Auth != "" {
		out = appendParam(out, "AUTH", submitter(env))
	}
	if peer.SMTPUTF8 && env.SMTPUTF8 {
		out = append(out, " SMTPUTF8"...)
	}
	return out
}

// submitter passes on only a mailbox, and never a stranger's claim (RFC 4954, 5).
func submitter(env *envelope.Envelope) string {
	mailbox, err := envelope.ParseAddress(strings.TrimSuffix(strings.TrimPrefix(env.Auth, "<"), ">"))
	encoded := EncodeXtext(string(mailbox))
	if err != nil || env.Origin.Anonymous() || len(encoded) > maxAuth || !isPrintableASCII(string(mailbox)) {
		return "<>"
	}
	return encoded
}

// AppendRcpt is like [AppendMail] for a recipient. What it appends is ASCII.
func AppendRcpt(out []byte, r *envelope.Recipient, peer Extensions) []byte {
	if !peer.DSN {
		return out
	}
	out = appendParam(out, "NOTIFY", r.Notify.String())
	original := r.Original
	if original.Address == "" || !isText(original.Address) {
		return out
	}
	if !isPrintableASCII(original.Address) {
		if kind := addressType(original); kind != typeRFC822 && kind != typeUTF8 {
			return out
		}
		original.Type = typeUTF8
	}
	if value, ok := encodeOriginal(original); ok && len(value) <= maxORCPT {
		out = appendParam(out, "ORCPT", value)
	}
	return out
}

func addressType(o envelope.OriginalRecipient) string {
	return cmp.Or(strings.ToLower(o.Type), typeRFC822)
}

func encodeOriginal(o envelope.OriginalRecipient) (value string, ok bool) {
	kind := addressType(o)
	if kind == typeUTF8 {
		return kind + ";" + EncodeUTF8Address(o.Address), utf8.ValidString(o.Address)
	}
	return kind + ";" + EncodeXtext(o.Address), isKeyword(kind)
}

// StoreMail appends every MAIL parameter of env, whatever its length, for the
// [Stored] dialect to read. It fails on one that would not come back the same.
func StoreMail(out []byte, env *envelope.Envelope) ([]byte, error) {
	switch env.Body {
	case "", envelope.Body7Bit, envelope.Body8BitMIME, envelope.BodyBinaryMIME:
	default:
		return nil, fmt.Errorf("%.40q is not a value of BODY", env.Body)
	}
	switch env.Return {
	case "", envelope.ReturnFull, envelope.ReturnHeaders:
	default:
		return nil, fmt.Errorf("%.40q is not a value of RET", env.Return)
	}
	out = appendParam(out, "BODY", string(env.Body))
	out = appendParam(out, "RET", string(env.Return))
	out = appendParam(out, "ENVID", EncodeXtext(env.EnvID))
	out = appendParam(out, "AUTH", EncodeXtext(env.Auth))
	if env.SMTPUTF8 {
		out = append(out, " SMTPUTF8"...)
	}
	return storeOthers(out, env.Params, mailKeywords)
}

// StoreRcpt is like [StoreMail] for a recipient.
func StoreRcpt(out []byte, r *envelope.Recipient) ([]byte, error) {
	out = appendParam(out, "NOTIFY", r.Notify.String())
	if r.Original.Address != "" {
		value, ok := encodeOriginal(r.Original)
		if !ok {
			return nil, fmt.Errorf("%.300q of the type %.40q is not a value of ORCPT", r.Original.Address, r.Original.Type)
		}
		out = appendParam(out, "ORCPT", value)
	}
	return storeOthers(out, r.Params, rcptKeywords)
}

func storeOthers(out []byte, params []envelope.Param, keywords []string) ([]byte, error) {
	for _, p := range params {
		switch {
		case indexKeyword(keywords, p.Name) >= 0:
			return nil, fmt.Errorf("the parameter %s belongs in its own field, not in Params", p.Name)
		case !isKeyword(p.Name) || !isValue(p.Value):
			return nil, fmt.Errorf("the parameter %.40q needs a name of letters, digits and hyphens, and a value without spaces or control characters", p.Name)
		case p.Value == "":
			out = append(append(out, ' '), p.Name...)
		default:
			out = appendParam(out, p.Name, p.Value)
		}
	}
	return out, nil
}

// appendParam appends nothing for an empty value.
func appendParam(out []byte, name, value string) []byte {
	if value == "" {
		return out
	}
	out = append(append(out, ' '), name...)
	return append(append(out, '='), value...)
}
