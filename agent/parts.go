package agent

import (
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/mimepart"
)

// A Part is a MIME part, or the whole message at the root of its parts. It is good as
// long as the message's body is, and shows the message as it was when it was read.
type Part struct {
	inner *mimepart.Part
	tree  *tree
}

type tree struct {
	parts map[*mimepart.Part]*Part
	edits map[*mimepart.Part]mimepart.Edit // nil outside EditParts
}

// Parts reads the structure of a message, keeping only the parts' headers in memory.
// It fails only if the body cannot be read. What is malformed, more than 64 levels deep
// or beyond 10,000 parts shows in [Part.Err].
func Parts(msg *envelope.Message) (*Part, error) {
	root, err := mimepart.Parse(msg)
	if err != nil {
		return nil, fmt.Errorf("read the parts: %w", err)
	}
	t := &tree{parts: map[*mimepart.Part]*Part{}}
	for inner := range root.All() {
		t.parts[inner] = &Part{inner, t}
	}
	return t.parts[root], nil
}

// Parts is like the function [Parts], for the view if there is one ([Mail.SetView]),
// and otherwise for the message. Each call reads the body anew.
func (m *Mail) Parts() (*Part, error) {
	if m.view != nil {
		return Parts(m.view)
	}
	return Parts(m.Message)
}

// Header returns a copy of the part's header. That of the root is the message's.
func (p *Part) Header() *envelope.Header { return new(p.inner.Header) }

// Message returns the part as a message of its own: its header, and its content as
// it stands, still encoded.
func (p *Part) Message() *envelope.Message {
	return &envelope.Message{Header: p.inner.Header, Body: p.inner.Body}
}

// MediaType returns the type in lower case, such as "text/plain". It is never empty.
func (p *Part) MediaType() string { return p.inner.MediaType }

// Param returns a parameter of Content-Type, such as "charset", decoded, or "".
func (p *Part) Param(name string) string { return p.inner.Param(strings.ToLower(name)) }

// Filename returns the name that most mail readers show, or "". It is the sender's
// text, and may hold a path or control characters.
func (p *Part) Filename() string { return p.inner.Filename() }

// Filenames returns every name that some mail reader may give the part. A filter
// should check them all.
func (p *Part) Filenames() []string { return p.inner.Filenames() }

// IsAttachment reports whether the part is anything but a multipart or the text of a
// message: it has a name, is marked as an attachment, or is not of type text/*.
func (p *Part) IsAttachment() bool {
	inner := p.inner
	return !inner.IsMultipart() && (!inner.IsText() || inner.Disposition() == "attachment" || inner.Filename() != "")
}

// Sealed reports whether the part lies inside multipart/signed or multipart/encrypted,
// where any change breaks the signature or the cipher text.
func (p *Part) Sealed() bool { return p.inner.Sealed() }

// Err returns why the part cannot be inspected, or nil. Such a part may hold something
// that its Children do not show, so a filter must not take it for harmless. Encrypted
// content is no error: know it by its MediaType.
func (p *Part) Err() error { return p.inner.Err }

// Parent returns the part that holds p, or nil for the root.
func (p *Part) Parent() *Part { return p.tree.parts[p.inner.Parent] }

// Children returns the members of a multipart, or the one message that an attached
// message (message/rfc822 or message/global) holds.
func (p *Part) Children() []*Part {
	children := make([]*Part, len(p.inner.Parts))
	for i, inner := range p.inner.Parts {
		children[i] = p.tree.parts[inner]
	}
	return children
}

// All yields p and every part inside it, attached messages included, in order.
func (p *Part) All() iter.Seq[*Part] {
	return func(yield func(*Part) bool) {
		for inner := range p.inner.All() {
			if !yield(p.tree.parts[inner]) {
				return
			}
		}
	}
}

// Open returns a reader of the content without its transfer encoding.
func (p *Part) Open() io.Reader { return p.inner.Open() }

// Content returns what Open reads, with its size and for random access. It reads
// encoded content once to measure it, and does not keep it in memory.
func (p *Part) Content() (envelope.Body, error) { return p.inner.Decoded() }

// OpenText returns a reader of the content as valid UTF-8, whatever its charset.
func (p *Part) OpenText() io.Reader { return p.inner.OpenText() }

// KnownCharset reports whether the part names a charset that OpenText can decode. If
// not, OpenText guesses: UTF-8 where that is valid, and windows-1252 elsewhere.
func (p *Part) KnownCharset() bool { return charset.Lookup(p.inner.Charset()) != nil }

// Text returns at most limit bytes of what OpenText reads, and whether that is all.
func (p *Part) Text(limit int) (text string, whole bool, err error) { return p.inner.Text(limit) }
