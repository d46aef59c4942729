package pickuptest

import (
	"io"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// A Message is a copy of what a transport was given, decoded for assertions.
type Message struct {
	Envelope *envelope.Envelope
	// Header.Text("Subject") gives a field decoded, and Header.Get as it stands.
	Header envelope.Header
	// Raw is the whole message as it would be sent.
	Raw string
	// Text and HTML are the text/plain and text/html parts that are no attachments,
	// end to end, in UTF-8 and with "\n" for each line end.
	Text, HTML string
	// Attachments are all the other parts. An attached message is one of them, and
	// its own parts are not.
	Attachments []Attachment
}

// An Attachment is a part of a message, without its transfer encoding.
type Attachment struct {
	Filename  string // empty if it has none
	MediaType string // in lower case, such as "application/pdf"
	Content   []byte
}

func decode(env *envelope.Envelope, msg *envelope.Message) (*Message, error) {
	raw, err := msg.Raw().Bytes()
	if err != nil {
		return nil, err
	}
	root, err := agent.Parts(msg)
	if err != nil {
		return nil, err
	}
	m := &Message{Envelope: env.Clone(), Header: msg.Header, Raw: string(raw)}
	return m, m.add(root)
}

func (m *Message) add(part *agent.Part) error {
	if children := part.Children(); len(children) > 0 && strings.HasPrefix(part.MediaType(), "multipart/") {
		for _, child := range children {
			if err := m.add(child); err != nil {
				return err
			}
		}
		return nil
	}
	if text := map[string]*string{"text/plain": &m.Text, "text/html": &m.HTML}[part.MediaType()]; text != nil && !part.IsAttachment() {
		content, err := io.ReadAll(part.OpenText())
		*text += strings.ReplaceAll(string(content), "\r\n", "\n")
		return err
	}
	content, err := io.ReadAll(part.Open())
	m.Attachments = append(m.Attachments, Attachment{part.Filename(), part.MediaType(), content})
	return err
}
