package protect

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// JournalDecryptionConfig holds the settings of the journal report decryption agent.
type JournalDecryptionConfig struct {
	// Protector must be set.
	Protector Protector
}

// NewJournalDecryption returns the agent "journal-decryption", which is pinned last on
// OnCategorizedMessage. To a journal report on protected mail it adds a clear copy, after
// the original. The report then leaves with clear text in it, so its route must be safe.
//
// A recipient that an agent gave the report gets no clear copy. A report whose original
// cannot be opened goes on without one.
func NewJournalDecryption(config JournalDecryptionConfig) (agent.Agent, error) {
	return pinned("journal-decryption", config.Protector, agent.Hooks{
		OnCategorizedMessage: config.onCategorized,
		Pins:                 map[agent.Hook]agent.Pin{agent.OnCategorizedMessage: pinFinal},
	})
}

func (c JournalDecryptionConfig) onCategorized(ctx context.Context, m *agent.Mail) error {
	if m.Envelope.Properties[propertyReport] != "true" || m.Envelope.Properties[propertyCopied] != "" {
		return nil
	}
	report, err := agent.Parts(m.Message)
	if err != nil {
		return err
	}
	original := attachedOriginal(report)
	if original == nil {
		m.Record("skip", "the report gets no clear copy, as an agent has changed its layout")
		return nil
	}
	opened, err := openLayers(ctx, c.Protector, original)
	switch {
	case errors.Is(err, ErrNotProtected):
		return nil
	case permanent(err) != nil:
		m.Record("skip", "the report gets no clear copy: "+err.Error())
		return nil
	case err != nil:
		return fmt.Errorf("open the journaled message: %w", err)
	}
	m.Envelope.SetProperty(propertyCopied, "true") // on all, as another pass would not know who added whom
	mailboxes := map[envelope.Address]bool{}
	for i, provenance := range m.Provenance() {
		mailboxes[m.Envelope.Recipients[i].Address] = provenance.Agent == ""
	}
	m.Fork(func(r envelope.Recipient) bool { return mailboxes[r.Address] }, func(fork *agent.Mail) error {
		if err := attach(fork.Message, report, opened); err != nil {
			return fmt.Errorf("attach the clear copy: %w", err)
		}
		fork.Record("decrypt", "the report has a clear copy")
		return nil
	})
	return nil
}

// attachedOriginal returns the message that a journal report is about, or nil.
func attachedOriginal(report *agent.Part) *envelope.Message {
	for _, part := range report.Children() {
		if inner := part.Children(); part.MediaType() == "message/rfc822" && len(inner) == 1 {
			return inner[0].Message()
		}
	}
	return nil
}

// attach writes the report's parts and then the clear copy into msg. The boundary is new,
// since the clear text had no say in the old one.
func attach(msg *envelope.Message, report *agent.Part, opened *envelope.Message) error {
	clearCopy, err := asAttachment(opened)
	if err != nil {
		return err
	}
	boundary := "=_journal_" + rand.Text()
	delimiter := []byte("\r\n--" + boundary + "\r\n")
	var pieces []envelope.Body
	for _, part := range report.Children() {
		pieces = append(pieces, envelope.NewBody(delimiter), part.Message().Raw())
	}
	pieces[0] = envelope.NewBody(bytes.TrimPrefix(delimiter, []byte("\r\n")))
	pieces = append(pieces, envelope.NewBody(delimiter), clearCopy.Raw(), envelope.NewBody([]byte("\r\n--"+boundary+"--\r\n")))
	msg.Body = envelope.JoinBodies(pieces...)
	return msg.Header.Set("Content-Type", `multipart/mixed; boundary="`+boundary+`"`)
}

// asAttachment returns a 7-bit part that holds msg, so that nothing in the clear text can
// keep the report from its mailbox.
func asAttachment(msg *envelope.Message) (*envelope.Message, error) {
	const filename = "clear.eml"
	part := &envelope.Message{}
	fitted, err := agent.SevenBit(msg)
	if permanent(err) != nil {
		return part, agent.EditParts(part, func(root *agent.Part) error { return root.Replace("application/octet-stream", filename, msg.Raw()) })
	} else if err != nil {
		return nil, err
	}
	part.Body = fitted.Raw()
	return part, errors.Join(
		part.Header.Add("Content-Type", "message/rfc822"),
		part.Header.Add("Content-Disposition", "attachment; filename="+filename))
}
