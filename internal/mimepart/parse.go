package mimepart

import (
	"bytes"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// Parse returns the message as the root of its tree of parts. It fails only if
// the body cannot be read. The tree is good for as long as the body is.
func Parse(msg *envelope.Message) (*Part, error) {
	root := &Part{Header: msg.Header, separated: true}
	p := parser{budget: &budget{parts: MaxParts - 1, headers: MaxHeadersSize}}
	p.body = msg.Body
	root.describe()
	p.finish(root, p.content(root, 0))
	if p.err != nil {
		return nil, p.err
	}
	return root, nil
}

// A parser reads one run of bytes: a body, or a decoded message inside one.
type parser struct {
	scanner
	*budget
	encodedDepth int
}

type budget struct {
	parts, headers int
}

// content reads the content of part, and returns the delimiter that ends it.
func (p *parser) content(part *Part, depth int) delimiter {
	switch {
	case !part.IsMultipart() && !part.IsMessage():
	case depth == MaxDepth:
		part.fail(ErrLimit, "parts are nested more than %d deep", MaxDepth)
	case part.IsMultipart():
		return p.multipart(part, depth)
	case part.Encoding.decoder() != nil:
		return p.encodedMessage(part, depth)
	default:
		if _, empty := p.stopAt(part.BodyStart); !empty {
			return p.child(part, part.BodyStart, depth)
		}
	}
	return p.find(part.BodyStart)
}

func (p *parser) multipart(part *Part, depth int) delimiter {
	boundary := part.boundary
	if boundary == "" || len(boundary) > maxBoundaryLength || strings.ContainsAny(boundary, "\r\n") {
		part.fail(ErrMalformed, "%.80s has no usable boundary", part.MediaType)
		return p.find(part.BodyStart)
	}
	if part.Encoding.decoder() != nil {
		part.fail(ErrMalformed, "a multipart cannot be in %s", part.Encoding) // RFC 2045, 6.4
	}
	if slices.ContainsFunc(p.open, func(f frame) bool { return f.dashed[2:] == boundary }) {
		part.fail(ErrMalformed, "a multipart has the boundary of one around it")
	}
	p.push(part, boundary)
	d := p.find(part.BodyStart)
	if d.owner == part {
		part.Preamble = Range{part.BodyStart, d.start}
	} else if d.before > part.BodyStart {
		part.fail(ErrMalformed, "the boundary of %.80s is not in its content", part.MediaType)
	}
	for d.owner == part && !d.closing {
		d = p.member(part, d, depth)
	}
	if d.owner == part {
		d = p.epilogue(part, d)
	}
	p.pop()
	return d
}

func (p *parser) member(parent *Part, opening delimiter, depth int) delimiter {
	if d, nothing := p.stopAt(opening.after); nothing {
		return d
	}
	count := len(parent.Parts)
	d := p.child(parent, opening.after, depth)
	if len(parent.Parts) > count {
		parent.Parts[count].lead, parent.Parts[count].next = opening.start, d.start
	}
	return d
}

// epilogue reads what follows the closing delimiter.
func (p *parser) epilogue(part *Part, closing delimiter) delimiter {
	own := p.open[len(p.open)-1].dashed
	if slices.ContainsFunc(p.open[:len(p.open)-1], func(f frame) bool { return f.dashed == own }) {
		p.pop()
		defer p.push(part, own[2:])
	}
	d := p.find(closing.after)
	for ; d.owner == part; d = p.find(d.after) {
		if !d.closing {
			part.fail(ErrMalformed, "a part follows the closing delimiter")
		}
	}
	part.Epilogue = Range{min(closing.after, d.before), d.before}
	return d
}

// child reads the part of parent that starts at pos.
func (p *parser) child(parent *Part, pos int64, depth int) delimiter {
	if p.parts == 0 {
		parent.fail(ErrLimit, "the message has more than %d parts", MaxParts)
		return p.find(pos)
	}
	p.parts--
	part := &Part{Parent: parent, Start: pos, Encoded: p.encodedDepth > 0}
	parent.Parts = append(parent.Parts, part)
	p.readHeader(part)
	part.describe()
	d := p.content(part, depth+1)
	d.before = max(d.before, part.Start)
	p.finish(part, d)
	return d
}

func (p *parser) finish(part *Part, d delimiter) {
	part.End = d.before
	if part.BodyStart > part.End { // the header's last line end was the delimiter's
		part.BodyStart, part.separated = part.End, false
	}
	part.Body = p.body.Slice(part.BodyStart, part.End)
}

// encodedMessage enters a message in base64 or quoted-printable. RFC 6532, 3.7
// allows that for message/global, and mailers do it to message/rfc822 too.
func (p *parser) encodedMessage(part *Part, depth int) delimiter {
	d := p.find(part.BodyStart)
	if p.encodedDepth == MaxEncodedDepth {
		part.fail(ErrLimit, "encoded messages are nested more than %d deep", MaxEncodedDepth)
		return d
	}
	inner := parser{budget: p.budget, encodedDepth: p.encodedDepth + 1}
	inner.body, inner.err = recode(p.body.Slice(part.BodyStart, d.before), part.Encoding.decoder())
	if part.decoded = inner.body; inner.body.Size() > 0 {
		inner.child(part, 0, depth)
	}
	if p.err == nil {
		p.err = inner.err
	}
	return d
}

// readHeader sets the Header and BodyStart of part. A line that is not a field
// starts the content, unless a Content- field follows it: then readers that skip
// such lines would obey that field, so it counts.
func (p *parser) readHeader(part *Part) {
	var block []byte
	stray, strayAt := int64(-1), 0 // the first such line, and the size of block there
	inField, hidden := false, false
	pos := part.Start
	for {
		if _, stop := p.stopAt(pos); stop {
			break
		}
		withLine, next, ok := p.appendLine(block, pos, min(MaxHeaderSize-int(pos-part.Start), p.headers-len(block)))
		if !ok {
			part.fail(ErrLimit, "a part's header is over %d bytes, or all together are over %d", MaxHeaderSize, MaxHeadersSize)
			break
		}
		line := withLine[len(block):]
		if len(line) == 0 {
			pos, part.separated = next, true
			break
		}
		inField = isField(line) || inField && (line[0] == ' ' || line[0] == '\t')
		switch {
		case inField:
			hidden = hidden || stray >= 0 && bytes.EqualFold(line[:min(len(line), 8)], []byte("Content-"))
			block = withLine
			block = append(block, "\r\n"...)
		case pos == part.Start && part.Parent.IsMessage() && isMboxLine(line) && p.startsField(next):
			part.Start = next
		case stray < 0:
			stray, strayAt = pos, len(block)
		}
		pos = next
	}
	p.headers -= len(block)
	if stray >= 0 && (hidden || strayAt > 0) {
		part.fail(ErrMalformed, "a line in a part's header is not a field")
	}
	if stray >= 0 && !hidden {
		block, pos, part.separated = block[:strayAt], stray, false
	}
	part.BodyStart = pos
	var err error
	if part.Header, err = envelope.ParseHeader(string(block)); err != nil {
		part.fail(ErrMalformed, "%v", err)
	}
}

func isMboxLine(line []byte) bool {
	return bytes.HasPrefix(bytes.TrimPrefix(line, []byte(">")), []byte("From "))
}

func (p *parser) startsField(pos int64) bool {
	line, _, _ := p.appendLine(nil, pos, MaxHeaderSize)
	_, stop := p.stopAt(pos)
	return !stop && isField(line)
}
