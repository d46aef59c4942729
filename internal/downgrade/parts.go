package downgrade

import (
	"errors"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/transform"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mimepart"
)

const transferEncoding = "Content-Transfer-Encoding"

func (c *converter) fitParts(root *mimepart.Part) (*envelope.Message, error) {
	for part := range root.All() {
		if label := part.Charset(); label != "" && !strings.HasPrefix(label, "utf-") && label != "us-ascii" {
			c.charset = label
			break
		}
	}
	if err := c.fitPart(root, false); err != nil {
		return nil, err
	}
	edits := make(map[*mimepart.Part]mimepart.Edit, len(c.edits))
	for _, e := range c.edits {
		edits[e.part] = e.Edit
	}
	return root.Splice(edits)
}

// fitPart records the edits that part needs. It is attached if it lies in another
// message that this one carries.
func (c *converter) fitPart(part *mimepart.Part, attached bool) error {
	if part.Sealed() {
		found, err := bodyTraits(part.Body)
		if inHeader := headerTraits(&part.Header); inHeader&utf8Text != 0 {
			found |= eightBit
		} else {
			found |= inHeader
		}
		if found&c.peer.refusesInBody() != 0 {
			return cannotConvert("a conversion would break its %s content", part.Parent.MediaType)
		}
		return err
	}
	header, changed, err := c.fitHeader(part.Header, c.refusedInHeader(part, attached))
	if err != nil {
		return err
	}
	if !attached && headerTraits(&header)&utf8Text != 0 {
		c.partUTF8 = true
	}
	editsBefore := len(c.edits)
	body, err := c.fitContent(part, &header, attached)
	if err != nil {
		return err
	}
	if len(c.edits) > editsBefore && c.relabel(part, &header) {
		changed = true
	}
	if changed || body != nil {
		e := edit{part, mimepart.Edit{Body: body}}
		if header.String() != part.Header.String() {
			e.Header = &header
		}
		c.edits = append(c.edits, e)
	}
	return nil
}

// refusedInHeader takes the header of an attached message for 8-bit content.
func (c *converter) refusedInHeader(part *mimepart.Part, attached bool) traits {
	switch {
	case part.Parent != nil && !c.peer.EightBitMIME:
		return c.peer.refusesInBody() | utf8Text
	case attached:
		return c.peer.refusesInBody()
	}
	return c.peer.refusesInHeader()
}

// relabel keeps a container from claiming more than its converted content has.
func (c *converter) relabel(part *mimepart.Part, header *envelope.Header) bool {
	switch {
	case !c.peer.EightBitMIME && (part.Encoding == mimepart.Binary || part.Encoding == mimepart.EightBit):
		return header.Set(transferEncoding, string(mimepart.SevenBit)) == nil
	case part.Encoding == mimepart.Binary:
		return header.Set(transferEncoding, string(mimepart.EightBit)) == nil
	}
	return false
}

// fitContent returns new content, having brought header in line with it, or nil.
func (c *converter) fitContent(part *mimepart.Part, header *envelope.Header, attached bool) (*envelope.Body, error) {
	if part.IsMultipart() && len(part.Parts) > 0 {
		for _, child := range part.Parts {
			if err := c.fitPart(child, attached); err != nil {
				return nil, err
			}
		}
		return nil, nil
	}
	refused := c.peer.refusesInBody()
	if part.Parent == nil && part.Encoding == mimepart.Binary {
		refused |= openLine
	}
	found, err := bodyTraits(part.Body)
	if err != nil || found&refused == 0 {
		return nil, err
	}
	if part.IsMessage() && part.MediaType != "message/global" && part.Encoding.IsIdentity() {
		if done, err := c.fitAttached(part); done || err != nil {
			return nil, err
		}
		// Only message/global may be encoded whole (RFC 6532, 3.7), which alters nothing in it.
		if err := header.Set("Content-Type", "message/global"); err != nil {
			return nil, err
		}
	}
	return c.encode(part, header, found)
}

// fitAttached converts the inside of an attached message, if all of it can be.
func (c *converter) fitAttached(part *mimepart.Part) (done bool, err error) {
	if len(part.Parts) == 0 || part.Check() != nil {
		return false, nil
	}
	edits, changes := len(c.edits), len(c.changes)
	err = c.fitPart(part.Parts[0], true)
	if _, impossible := errors.AsType[*envelope.Status](err); impossible {
		c.edits, c.changes = c.edits[:edits], c.changes[:changes]
		return false, nil
	}
	return err == nil, err
}

func (c *converter) encode(part *mimepart.Part, header *envelope.Header, found traits) (*envelope.Body, error) {
	target := part.Encoding
	switch {
	case part.IsMultipart(), part.MediaType == "message/partial", part.MediaType == "message/external-body":
		return nil, cannotConvert("its %.80s part cannot be given an encoding", part.MediaType) // RFC 2046, 5
	case target == mimepart.Base64, target == mimepart.QuotedPrintable:
	case !target.IsIdentity():
		return nil, cannotConvert("a part has the unknown transfer encoding %.40q", target)
	case part.IsText() && found&(nul|bareLineEnd) == 0:
		target = mimepart.QuotedPrintable
	default:
		target = mimepart.Base64
	}
	content, err := part.Decoded()
	if err != nil {
		return nil, err
	}
	body, err := target.Encode(content)
	if target != part.Encoding && body.Size() > 2*content.Size()+100 { // text in a script other than Latin
		target = mimepart.Base64
		body, err = target.Encode(content)
	}
	if err == nil && target != part.Encoding {
		err = declare(part, header, target, found)
	}
	c.changes = append(c.changes, "encoded content as "+string(target))
	return &body, err
}

// declare adds what a reader needs to undo the encoding.
func declare(part *mimepart.Part, header *envelope.Header, target mimepart.Encoding, found traits) error {
	var errs []error
	if (part.Parent == nil || part.Parent.IsMessage()) && !header.Has("MIME-Version") {
		errs = append(errs, header.Add("MIME-Version", "1.0"))
	}
	if !header.Has("Content-Type") && found&eightBit != 0 {
		label := "utf-8"
		_, err := io.Copy(io.Discard, transform.NewReader(part.Open(), encoding.UTF8Validator))
		if errors.Is(err, encoding.ErrInvalidUTF8) {
			label, err = "unknown-8bit", nil // RFC 1428
		}
		errs = append(errs, err, header.Add("Content-Type", "text/plain; charset="+label))
	}
	return errors.Join(append(errs, header.Set(transferEncoding, string(target)))...)
}
