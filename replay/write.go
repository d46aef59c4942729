package replay

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/esmtp"
	"github.com/mailroot/mailroot/internal/msgfile"
)

// Write writes env as envelope lines, and then msg byte for byte. A [Parser] that
// trusts the creator "mailroot" reads back the same envelope, without
// InvalidRecipients and with its defaults for an empty ID and origin.
//
// An envelope that cannot be written safely (no recipient, an invalid address or
// a malformed parameter) gives a permanent *[envelope.Status], and nothing is
// written.
func Write(w io.Writer, env *envelope.Envelope, msg *envelope.Message) error {
	file, err := encode(env, msg)
	if err == nil {
		_, err = file.WriteTo(w)
	}
	return err
}

// encode returns the file without reading the body.
func encode(env *envelope.Envelope, msg *envelope.Message) (envelope.Body, error) {
	if env == nil || msg == nil {
		return envelope.Body{}, errors.New("write a Replay file: the envelope or the message is nil")
	}
	if len(env.Recipients) == 0 {
		return envelope.Body{}, unwritable("5.1.0", errors.New("it has no recipient"))
	}
	lines, err := appendSender(make([]byte, 0, 512), env)
	for i := 0; i < len(env.Recipients) && err == nil; i++ {
		lines, err = appendReceiver(lines, &env.Recipients[i])
	}
	if err != nil {
		return envelope.Body{}, err
	}
	for name, value := range exportLines(env) {
		lines = fmt.Appendf(lines, "%s: %s\r\n", name, value)
	}
	lines = fmt.Appendf(lines, "%s: %d\r\n", msgfile.XEnd, len(lines))
	return envelope.JoinBodies(envelope.NewBody(lines), msg.Raw()), nil
}

func appendSender(out []byte, env *envelope.Envelope) ([]byte, error) {
	if env.Sender != "" {
		if _, err := envelope.ParseAddress(string(env.Sender)); err != nil {
			return nil, unwritable("5.1.7", err)
		}
	}
	out, err := esmtp.StoreMail(appendPath(out, msgfile.XSender, env.Sender), env)
	if err != nil {
		return nil, unwritable("5.5.4", err)
	}
	return append(out, "\r\n"...), nil
}

func appendReceiver(out []byte, r *envelope.Recipient) ([]byte, error) {
	if _, err := envelope.ParseAddress(string(r.Address)); err != nil {
		return nil, unwritable("5.1.3", err)
	}
	if slices.ContainsFunc(r.Params, isHop) {
		return nil, unwritable("5.5.4", errors.New("the parameter "+hopParam+" is reserved: set Hop"))
	}
	out, err := esmtp.StoreRcpt(appendPath(out, msgfile.XReceiver, r.Address), r)
	if err != nil {
		return nil, unwritable("5.5.4", err)
	}
	if r.Hop != "" {
		out = append(out, " "+hopParam+"="+esmtp.EncodeXtext(r.Hop)...)
	}
	return append(out, "\r\n"...), nil
}

func appendPath(out []byte, name string, address envelope.Address) []byte {
	return fmt.Appendf(out, "%s: <%s>", name, address)
}

func unwritable(code envelope.EnhancedCode, cause error) error {
	return &envelope.Status{Code: 553, Enhanced: code, Text: "The envelope cannot be written to a file", Err: cause}
}
