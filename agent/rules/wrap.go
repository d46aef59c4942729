package rules

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

func isContentField(f envelope.Field) bool { return hasPrefixFold(f.Name(), "Content-") }

// isForReaders is true for the fields that an attached original keeps. Neither the header
// firewall nor a later rule would reach any other in there.
func isForReaders(f envelope.Field) bool {
	shown := []string{"From", "Sender", "Reply-To", "To", "Cc", "Subject", "Date", "Message-ID", "In-Reply-To", "References", "MIME-Version"}
	return isContentField(f) || slices.ContainsFunc(shown, f.Is)
}

// wrap makes msg a message of the notice, with its old self attached.
func (n *notice) wrap(msg *envelope.Message, binary bool) error {
	original := msg.Clone()
	original.Header.DeleteFunc(func(f envelope.Field) bool { return !isForReaders(f) })
	boundary, encoding := "=_wrap_"+rand.Text(), "8bit"
	if binary {
		encoding = "binary"
	}
	const head = `--%[1]s` + "\r\n" +
		`Content-Type: multipart/alternative; boundary="=_text%[1]s"` + "\r\n\r\n" +
		"--=_text%[1]s\r\nContent-Type: text/plain\r\n\r\n-\r\n" +
		"--=_text%[1]s\r\nContent-Type: text/html\r\n\r\n-\r\n" +
		"--=_text%[1]s--\r\n\r\n" +
		"--%[1]s\r\nContent-Type: message/rfc822\r\nContent-Disposition: attachment\r\nContent-Transfer-Encoding: %[2]s\r\n\r\n"
	msg.Body = envelope.JoinBodies(envelope.NewBody(fmt.Appendf(nil, head, boundary, encoding)), original.Raw(), envelope.NewBody([]byte("\r\n--"+boundary+"--\r\n")))
	msg.Header.DeleteFunc(isContentField)
	err := cmp.Or(
		msg.Header.Set("MIME-Version", "1.0"),
		msg.Header.Set("Content-Type", `multipart/mixed; boundary="`+boundary+`"`),
		msg.Header.Set("Content-Transfer-Encoding", encoding))
	if err != nil {
		return err
	}
	return agent.EditParts(msg, func(root *agent.Part) error {
		forms := root.Children()[0].Children()
		return cmp.Or(forms[0].SetText(n.Text+"\r\n"), forms[1].SetText(n.HTML+"\r\n"))
	})
}
