package envelope

import "io"

// A Message is what the recipients get: a header and a body. It is relayed as
// bytes; nothing decodes its MIME structure unless asked to.
type Message struct {
	Header Header
	Body   Body
}

// Raw returns the whole message (header, empty line and body) without reading
// the body.
func (m *Message) Raw() Body {
	head := m.Header.appendTo(make([]byte, 0, m.Header.Size()+2))
	return JoinBodies(NewBody(append(head, "\r\n"...)), m.Body)
}

// WriteTo writes the whole message to w.
func (m *Message) WriteTo(w io.Writer) (int64, error) { return m.Raw().WriteTo(w) }

// Size returns the number of bytes that WriteTo writes.
func (m *Message) Size() int64 { return int64(m.Header.Size()) + 2 + m.Body.Size() }

// Clone returns a copy that can be changed freely. Its body lies wherever the
// original's does.
func (m *Message) Clone() *Message { return new(*m) }

// Detach returns a clone with its body in memory, which outlives the file that
// the message came from.
func (m *Message) Detach() (*Message, error) {
	if m.Body.source == nil {
		return m.Clone(), nil
	}
	data, err := m.Body.Bytes()
	if err != nil {
		return nil, err
	}
	return &Message{Header: m.Header, Body: NewBody(data)}, nil
}
