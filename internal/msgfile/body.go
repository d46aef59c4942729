package msgfile

import (
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mimepart"
	"github.com/mailroot/mailroot/internal/plaintext"
)

const (
	contentType      = "Content-Type"
	transferEncoding = "Content-Transfer-Encoding"
)

// readBody returns the body with CRLF line ends and a true charset label.
func (f *File) readBody() (envelope.Body, error) {
	if f.partial {
		return envelope.Body{}, nil
	}
	wide := f.encoding.Width > 1
	text := f.body
	if !f.Verbatim || wide || f.head.oddEnds {
		var err error
		if text, err = f.repairLines(); err != nil {
			return envelope.Body{}, err
		}
	}
	f.size = int64(len(f.head.text)+len("\r\n")) + text.Size()
	switch typed := f.Has(contentType); {
	case typed && wide:
		return f.relabel(text.Body)
	case typed || f.Export && !wide || f.isSigned():
		return text.Body, nil
	}
	return text.Body, f.declare(text)
}

// repairLines leaves a clean body as it is: a slice of the file.
func (f *File) repairLines() (plaintext.Text, error) {
	text := f.body
	lines, err := text.Lines()
	if err != nil {
		return text, err
	}
	if lines.TwoDots && !lines.OneDot && !f.UnstuffDots && !f.Export {
		f.warnOfDots()
	}
	repair := plaintext.Repair{Unstuff: lines.TwoDots && f.UnstuffDots && !f.Export}
	if !lines.OddEnds && !lines.Unfinished && !repair.Unstuff {
		return text, nil
	}
	if repair.Keep, err = f.binaryRanges(); err != nil {
		return text, err
	}
	if n := len(repair.Keep); n > 0 && repair.Keep[n-1].End == text.Size() {
		lines.Unfinished = false
	}
	if lines.OddEnds || repair.Unstuff {
		text, err = repair.Apply(text)
	}
	if lines.Unfinished {
		text = plaintext.Of(envelope.JoinBodies(text.Body, envelope.NewBody([]byte("\r\n"))))
	}
	return text, err
}

func (f *File) warnOfDots() {
	if (f.warn != nil || f.Logger != nil) && !f.WarnedOfDots.Swap(true) {
		f.tell(0, "the body looks dot-stuffed: if its writer doubles leading dots, as the .NET Framework does, set UnstuffDots")
	}
}

// binaryRanges finds none in a file that was saved as UTF-16, which is all text.
func (f *File) binaryRanges() ([]mimepart.Range, error) {
	if f.encoding.Width > 1 || !f.Has(contentType) && !f.Has(transferEncoding) {
		return nil, nil
	}
	root, err := mimepart.Parse(&envelope.Message{Header: f.header, Body: f.body.Body})
	if err != nil {
		return nil, err
	}
	return root.BinaryRanges(), nil
}

// isSigned reports whether a signature may cover the absence of a field.
func (f *File) isSigned() bool {
	return f.Has("DKIM-Signature") || f.Has("DomainKey-Signature") || f.Has("ARC-Message-Signature")
}

// declare names the charset of 8-bit text that has no Content-Type.
func (f *File) declare(text plaintext.Text) error {
	repertoire, err := text.Repertoire()
	if err != nil || repertoire == plaintext.ASCII {
		return err
	}
	name := "utf-8"
	if repertoire == plaintext.Legacy {
		name = f.LegacyCharset
	}
	f.declareMIME()
	f.Set(contentType, "text/plain; "+mimepart.FormatParam("charset", name))
	if encoding := f.header.Get(transferEncoding); encoding == "" || strings.EqualFold(encoding, "7bit") {
		f.Set(transferEncoding, "8bit")
	}
	return nil
}

func (f *File) declareMIME() {
	if !f.Has("MIME-Version") {
		f.Set("MIME-Version", "1.0")
	}
}

// relabel makes the charset of each text part true, now that it is in UTF-8.
func (f *File) relabel(body envelope.Body) (envelope.Body, error) {
	root, err := mimepart.Parse(&envelope.Message{Header: envelope.NewHeader(f.Fields...), Body: body})
	if err != nil {
		return body, err
	}
	edits := map[*mimepart.Part]mimepart.Edit{}
	for part := range root.All() {
		// What base64 holds was not touched by the conversion.
		if !part.IsText() || part.Encoded || part.Encoding == mimepart.Base64 || part.Sealed() {
			continue
		}
		repertoire, err := plaintext.Of(part.Body).Repertoire()
		if err != nil {
			return body, err
		}
		if header, changed := labelledUTF8(part, repertoire != plaintext.ASCII); changed {
			edits[part] = mimepart.Edit{Header: &header}
		}
	}
	if len(edits) == 0 {
		return body, nil
	}
	msg, err := root.Splice(edits)
	if err != nil {
		// No body was replaced, so no read failed: the MIME structure is at fault.
		f.Warn(0, "the file was converted to UTF-8, but its charset labels could not be changed: "+err.Error())
		return body, nil
	}
	f.Fields = slices.Collect(msg.Header.Fields())
	f.declareMIME()
	return msg.Body, nil
}

// labelledUTF8 leaves the label of ASCII content, unless that claims to be UTF-16.
func labelledUTF8(part *mimepart.Part, eightBit bool) (header envelope.Header, changed bool) {
	header = part.Header
	if part.Charset() != "utf-8" && (eightBit || part.Encoding.IsIdentity() && isWide(part.Charset())) {
		value := header.Get(contentType)
		if kind, _ := mimepart.SplitParams(value); kind != part.MediaType {
			value = part.MediaType
		}
		if header.Set(contentType, mimepart.WithParam(value, "charset", "utf-8")) != nil {
			_ = header.Set(contentType, "text/plain; charset=utf-8") // the old value had control characters
		}
		changed = true
	}
	if eightBit && part.Encoding == mimepart.SevenBit {
		changed = header.Set(transferEncoding, "8bit") == nil
	}
	return header, changed
}

func isWide(charset string) bool {
	name := strings.ReplaceAll(strings.ToLower(charset), "-", "")
	return slices.ContainsFunc([]string{"utf16", "utf32", "ucs", "iso10646", "unicodef", "csunicode"},
		func(prefix string) bool { return strings.HasPrefix(name, prefix) }) || name == "unicode"
}
