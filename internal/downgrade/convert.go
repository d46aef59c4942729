package downgrade

import (
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mimepart"
	"github.com/mailroot/mailroot/internal/plaintext"
)

// A converter works on one message.
type converter struct {
	peer     Peer
	charset  string // the best guess for header bytes that are not UTF-8
	edits    []edit
	changes  []string
	partUTF8 bool // the header of one of the message's own parts keeps its UTF-8
}

type edit struct {
	part *mimepart.Part
	mimepart.Edit
}

func (c *converter) convert(original *envelope.Message, inBody traits) (Result, error) {
	msg := original
	steps := []func(*mimepart.Part) (*envelope.Message, error){c.fitParts}
	if inBody&bareLineEnd != 0 {
		steps = []func(*mimepart.Part) (*envelope.Message, error){c.repairLineEnds, c.fitParts}
	}
	var err error
	for _, step := range steps {
		if msg, err = apply(step, msg); err != nil {
			return Result{}, err
		}
	}
	if len(c.changes) > 0 {
		inBody, err = bodyTraits(msg.Body)
	}
	if err == nil && inBody&c.peer.refusesInBody() != 0 {
		if msg, err = apply(c.fitMargins, msg); err == nil {
			inBody, err = bodyTraits(msg.Body)
		}
	}
	if err != nil {
		return Result{}, err
	}
	if inBody&c.peer.refusesInBody() != 0 {
		return Result{}, cannotConvert("its MIME structure does not allow a conversion")
	}
	if len(c.changes) == 0 {
		msg = original
	}
	uses := needs(headerTraits(&msg.Header), inBody)
	uses.SMTPUTF8 = uses.SMTPUTF8 || c.partUTF8
	uses.EightBitMIME = uses.EightBitMIME && c.peer.EightBitMIME
	return Result{Message: msg, Needs: uses, Note: describe(c.changes, &original.Header)}, nil
}

func apply(step func(*mimepart.Part) (*envelope.Message, error), msg *envelope.Message) (*envelope.Message, error) {
	root, err := mimepart.Parse(msg)
	if err != nil {
		return nil, err
	}
	return step(root)
}

// repairLineEnds leaves out content in which CR and LF are data: what is declared
// binary, and what shows by a NUL that it is.
func (c *converter) repairLineEnds(root *mimepart.Part) (*envelope.Message, error) {
	var text []mimepart.Range
	var start int64
	for part := range root.All() {
		if len(part.Parts) > 0 || part.Encoded || !part.Encoding.IsIdentity() {
			continue
		}
		found, err := bodyTraits(part.Body)
		if err != nil {
			return nil, err
		}
		if part.Encoding == mimepart.Binary || found&nul != 0 {
			text, start = append(text, mimepart.Range{Start: start, End: part.BodyStart}), part.End
		}
	}
	text = append(text, mimepart.Range{Start: start, End: root.End})
	return c.rewrite(root, text, bareLineEnd, plaintext.RepairLineEnds, "made line ends CRLF")
}

// fitMargins handles preambles and epilogues. Readers do not show them and they
// have no encoding, so quoted-printable merely keeps their text recoverable.
func (c *converter) fitMargins(root *mimepart.Part) (*envelope.Message, error) {
	var margins []mimepart.Range
	var collect func(*mimepart.Part)
	collect = func(part *mimepart.Part) {
		if part.Encoded || part.Sealed() {
			return
		}
		margins = append(margins, part.Preamble)
		for _, child := range part.Parts {
			collect(child)
		}
		margins = append(margins, part.Epilogue)
	}
	collect(root)
	return c.rewrite(root, margins, c.peer.refusesInBody(), mimepart.QuotedPrintable.Encode, "escaped text between MIME parts")
}

// rewrite converts those of the ranges, which are in order, that have an unwanted trait.
func (c *converter) rewrite(root *mimepart.Part, ranges []mimepart.Range, unwanted traits,
	convert func(envelope.Body) (envelope.Body, error), change string,
) (*envelope.Message, error) {
	var pieces []envelope.Body
	var copied int64
	for _, r := range ranges {
		piece := root.Body.Slice(r.Start, r.End)
		found, err := bodyTraits(piece)
		if found&unwanted != 0 {
			piece, err = convert(piece)
			pieces, copied = append(pieces, root.Body.Slice(copied, r.Start), piece), r.End
			c.changes = append(c.changes, change)
		}
		if err != nil {
			return nil, err
		}
	}
	pieces = append(pieces, root.Body.Slice(copied, root.End))
	return &envelope.Message{Header: root.Header, Body: envelope.JoinBodies(pieces...)}, nil
}
