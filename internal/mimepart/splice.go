package mimepart

import (
	"errors"
	"fmt"

	"github.com/mailroot/mailroot/envelope"
)

// An Edit is a change to one part. A nil field keeps what is there.
type Edit struct {
	Header *envelope.Header
	// Body is the content as it will stand, so in the transfer encoding that the
	// header names; see [Encoding.Encode]. It overrides edits inside the part.
	Body *envelope.Body
	// Remove takes the part out of its multipart, which must keep at least one.
	Remove bool
}

// Splice returns p as a message with the edits made. Every other byte stays as it
// was and where it was, except that an attached message with a transfer encoding
// is encoded anew if something in it changes. It fails if new content holds a
// delimiter of a multipart around it.
func (p *Part) Splice(edits map[*Part]Edit) (*envelope.Message, error) {
	if edits[p].Remove {
		return nil, errRemove
	}
	body, _, err := p.editedBody(edits)
	if err != nil {
		return nil, err
	}
	msg := &envelope.Message{Header: p.Header, Body: body}
	if header := edits[p].Header; header != nil {
		msg.Header = *header
	}
	return msg, nil
}

var errRemove = errors.New("only a member of a multipart can be removed, and one must stay")

func (p *Part) editedBody(edits map[*Part]Edit) (_ envelope.Body, changed bool, err error) {
	if body := edits[p].Body; body != nil {
		return *body, true, p.checkDelimiters(*body)
	}
	source, base := p.Body, p.BodyStart
	encoded := p.decoded.Size() > 0
	if encoded {
		source, base = p.decoded, 0
	}
	var pieces []envelope.Body
	copied, kept := int64(0), 0
	for _, child := range p.Parts {
		place, replacement := Range{child.lead, child.next}, []envelope.Body(nil)
		if !edits[child].Remove {
			kept++
			if place, replacement, err = child.replacement(edits); err != nil {
				return envelope.Body{}, false, err
			}
			if replacement == nil {
				continue
			}
		}
		pieces = append(append(pieces, source.Slice(copied, place.Start-base)), replacement...)
		copied = place.End - base
	}
	if pieces == nil {
		return p.Body, false, nil
	}
	if kept == 0 {
		return envelope.Body{}, false, errRemove
	}
	body := envelope.JoinBodies(append(pieces, source.Slice(copied, source.Size()))...)
	if encoded {
		body, err = p.Encoding.Encode(body)
	}
	return body, true, err
}

// replacement returns the bytes that take a place in p, or none if p is unchanged.
func (p *Part) replacement(edits map[*Part]Edit) (Range, []envelope.Body, error) {
	body, changed, err := p.editedBody(edits)
	header := edits[p].Header
	switch {
	case err != nil || header == nil && !changed:
		return Range{}, nil, err
	case header == nil && p.separated:
		return Range{p.BodyStart, p.End}, []envelope.Body{body}, nil
	case header == nil:
		header = &p.Header
	}
	head := envelope.NewBody([]byte(header.String() + "\r\n"))
	return Range{p.Start, p.End}, []envelope.Body{head, body}, p.checkDelimiters(head)
}

func (p *Part) checkDelimiters(content envelope.Body) error {
	s := scanner{window: window{body: content}}
	for outer := p.Parent; outer != nil && outer.decoded.Size() == 0; outer = outer.Parent {
		if outer.IsMultipart() {
			s.push(&Part{}, outer.boundary) // a stand-in, as the scanner marks what it doubts
		}
	}
	if d := s.find(0); d.owner != nil {
		return fmt.Errorf("the new content of a %.80s part has a MIME boundary at byte %d: give it a transfer encoding", p.MediaType, d.start)
	}
	return s.err
}
