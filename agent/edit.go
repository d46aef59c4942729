package agent

import (
	"errors"
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/mimepart"
	"github.com/mailroot/mailroot/internal/plaintext"
)

const (
	fieldType     = "Content-Type"
	fieldEncoding = "Content-Transfer-Encoding"
)

// EditParts reads the parts of msg as [Parts] does, lets edit change them, and then
// makes all the changes in msg. Every other byte stays as it was. If edit fails, or a
// change cannot be made, none is. Until then, reading a part shows it unchanged. Leave
// msg itself alone inside edit, as a change to the root part replaces its header.
func EditParts(msg *envelope.Message, edit func(root *Part) error) error {
	root, err := Parts(msg)
	if err != nil {
		return err
	}
	edits := map[*mimepart.Part]mimepart.Edit{}
	root.tree.edits = edits
	err = edit(root)
	if root.tree.edits = nil; err != nil || len(edits) == 0 {
		return err
	}
	edited, err := root.inner.Splice(edits)
	if err != nil {
		return fmt.Errorf("edit the parts: %w", err)
	}
	if msg.Body = edited.Body; edits[root.inner].Header != nil {
		msg.Header = edited.Header
	}
	return nil
}

// EditParts is like the function [EditParts], for the message. It fails while there is
// a view, since the parts that an agent has read are then not those that are sent.
func (m *Mail) EditParts(edit func(root *Part) error) error {
	if m.view != nil {
		return errors.New("the parts of an encrypted message cannot be edited through its view")
	}
	return EditParts(m.Message, edit)
}

// change applies f to the part's pending edit, which starts with the current header.
func (p *Part) change(f func(*mimepart.Edit) error) error {
	if p.tree.edits == nil {
		return errors.New("a part can be changed only inside EditParts")
	}
	edit := p.tree.edits[p.inner]
	if edit.Header == nil {
		edit.Header = &p.inner.Header
	}
	edit.Header = new(*edit.Header)
	if err := f(&edit); err != nil {
		return err
	}
	p.tree.edits[p.inner] = edit
	return nil
}

// SetHeader replaces the part's header and leaves its content as it stands, so it
// should not change the transfer encoding or a boundary.
func (p *Part) SetHeader(header *envelope.Header) error {
	return p.change(func(edit *mimepart.Edit) error {
		*edit.Header = *header
		return nil
	})
}

// SetContent replaces what [Part.Open] reads, and chooses a transfer encoding for it.
func (p *Part) SetContent(content envelope.Body) error {
	return p.change(func(edit *mimepart.Edit) error { return p.setContent(edit, content, mimepart.Base64) })
}

// SetText replaces the content of a text part. Its lines get CRLF ends, and its
// charset becomes UTF-8 unless both the text and the old charset are ASCII.
func (p *Part) SetText(text string) error {
	return p.change(func(edit *mimepart.Edit) error {
		value := edit.Header.Get(fieldType)
		if value == "" {
			value = p.MediaType()
		}
		kind, params := mimepart.SplitParams(value)
		if !strings.HasPrefix(kind, "text/") {
			return fmt.Errorf("cannot set the text of a part of type %.80q: use SetContent or Replace", kind)
		}
		old := strings.ToLower(mimepart.ParamValue(params, "charset"))
		if old != "utf-8" && (old != "" && old != "us-ascii" || !charset.IsASCII(text)) {
			if err := edit.Header.Set(fieldType, mimepart.WithParam(value, "charset", "utf-8")); err != nil {
				return err
			}
		}
		content, err := plaintext.RepairLineEnds(envelope.NewBody([]byte(strings.ToValidUTF8(text, "\uFFFD"))))
		if err != nil {
			return err
		}
		return p.setContent(edit, content, mimepart.QuotedPrintable)
	})
}

// Replace puts another part in p's place, such as a note where a file was. It has the
// given Content-Type, is an attachment unless filename is empty, and keeps only those
// fields whose names do not start with "Content-".
func (p *Part) Replace(contentType, filename string, content envelope.Body) error {
	return p.change(func(edit *mimepart.Edit) error {
		if kind, _ := mimepart.SplitParams(contentType); !strings.Contains(kind, "/") {
			return fmt.Errorf("%.80q is not a media type such as text/plain", contentType)
		}
		edit.Header.DeleteFunc(func(f envelope.Field) bool { return strings.HasPrefix(strings.ToLower(f.Name()), "content-") })
		err := edit.Header.Set(fieldType, contentType)
		if filename != "" {
			err = errors.Join(err, edit.Header.Set("Content-Disposition", "attachment; "+mimepart.FormatParam("filename", filename)))
		}
		if err != nil {
			return err
		}
		return p.setContent(edit, content, mimepart.Base64)
	})
}

// Remove takes the part out of its multipart, which must keep at least one.
func (p *Part) Remove() error {
	return p.change(func(edit *mimepart.Edit) error {
		*edit = mimepart.Edit{Remove: true}
		return nil
	})
}

func (p *Part) setContent(edit *mimepart.Edit, content envelope.Body, encoding mimepart.Encoding) error {
	kind, _ := mimepart.SplitParams(edit.Header.Get(fieldType))
	if kind == "" {
		kind = p.MediaType()
	}
	if strings.HasPrefix(kind, "multipart/") || kind == "message/rfc822" {
		encoding = mimepart.EightBit // these may not be encoded (RFC 2045, 6.4)
	}
	encoded, err := encoding.Encode(content)
	if err != nil {
		return err
	}
	edit.Body, edit.Remove = &encoded, false
	edit.Header.Delete("Content-Length")
	edit.Header.Delete("Content-MD5")
	if parent := p.inner.Parent; (parent == nil || parent.IsMessage()) && !edit.Header.Has("MIME-Version") {
		err = edit.Header.Set("MIME-Version", "1.0")
	}
	return errors.Join(err, edit.Header.Set(fieldEncoding, string(encoding)))
}
