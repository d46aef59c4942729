package rules

import (
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/shown"
	"github.com/mailroot/mailroot/envelope"
)

const (
	maxZipDepth   = 2     // a document inside a zip file
	maxZipMembers = 1_000 // in one message
	maxSavedDepth = 3     // of messages that are attached as files
	sniffLength   = 512
)

// A format is what the first bytes of a file show it to be, whatever its name.
type format int

const (
	formatForeign format = iota
	formatText
	formatUTF16
	formatZip
	formatMedia // a picture, sound or film, which holds no text
)

func sniff(head []byte) format {
	starts := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) })
	}
	switch {
	case starts("PK\x03\x04", "PK\x05\x06"):
		return formatZip
	case starts("\xff\xfe", "\xfe\xff"):
		return formatUTF16
	case starts("%PDF-", "%!PS", `{\rtf`): // text, but not as a reader sees it
		return formatForeign
	case !slices.ContainsFunc(head, func(c byte) bool { return c < ' ' && (c < '\t' || c > '\r') && c != 0x1a && c != 0x1b }):
		return formatText
	case starts("\x89PNG", "\xff\xd8\xff", "GIF8", "BM", "II*\x00", "MM\x00*", "RIFF", "ID3", "OggS", "fLaC", "\x1aE\xdf\xa3"),
		len(head) > 8 && string(head[4:8]) == "ftyp":
		return formatMedia
	}
	return formatForeign
}

// An unpacker adds the text of attachments to a view.
type unpacker struct {
	*view
	ctx     context.Context
	members int
	saved   int // how many saved messages lie around the part
}

func (c *content) attachments(ctx context.Context) *view {
	u := &unpacker{ctx: ctx}
	return c.survey(&c.attachmentView, anyPart, func(v *view, part *agent.Part) error {
		u.view = v
		return u.addAttachment(part)
	})
}

func (u *unpacker) addAttachment(part *agent.Part) error {
	kind := part.MediaType()
	if outer := part.Parent(); outer != nil && strings.HasPrefix(outer.MediaType(), "message/") {
		u.add(part.Header().Text("Subject"))
	}
	isSignature := part.Sealed() && strings.HasSuffix(kind, "-signature")
	if len(part.Children()) > 0 || isSignature || isOpaque(part) || isOwn(part) && !part.IsAttachment() {
		return nil
	}
	head, err := io.ReadAll(io.LimitReader(part.Open(), sniffLength))
	if err != nil {
		return err
	}
	wide := hasPrefixFold(part.Param("charset"), "utf-16")
	switch found := sniff(head); {
	case found == formatMedia:
		return nil
	case found == formatText && isSavedMessage(part.Filename()):
		return u.addSavedMessage(part.Open())
	case isText(part) && (found == formatText || wide):
		return u.addPart(part)
	case found == formatText || found == formatUTF16:
		return u.addFile(part.Filename(), part.Open(), false)
	default:
		file, err := part.Content()
		if err == nil {
			u.addBinary(part.Filename(), found, file, 0)
		}
		return err
	}
}

// addFile adds text whose charset nothing names.
func (u *unpacker) addFile(name string, r io.Reader, inDocument bool) error {
	s, err := u.read(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	if !utf8.ValidString(s) {
		s, _ = charmap.Windows1252.NewDecoder().String(s) // every byte has a meaning there
	}
	extension := strings.ToLower(path.Ext(name))
	if inDocument && (extension == ".xml" || extension == ".rels") {
		s = documentText(s)
	}
	switch extension {
	case ".html", ".htm":
		s = shown.Text("text/html", s)
	case ".ics", ".vcf":
		s = shown.Text("text/calendar", s)
	}
	u.add(s)
	return err
}

func isSavedMessage(name string) bool {
	return slices.Contains([]string{".eml", ".mht", ".mhtml", ".nws"}, strings.ToLower(path.Ext(name)))
}

// addSavedMessage adds a file that a reader opens as a message, though it is not declared one.
func (u *unpacker) addSavedMessage(r io.Reader) error {
	if u.saved == maxSavedDepth {
		u.miss("saved messages are nested more than %d deep", maxSavedDepth)
		return nil
	}
	source, err := u.read(r)
	wrapper := &envelope.Message{Body: envelope.NewBody([]byte(strings.NewReplacer("\r\n", "\r\n", "\n", "\r\n").Replace(source)))}
	if err = cmp.Or(err, wrapper.Header.Set("Content-Type", "message/rfc822")); err != nil {
		return err
	}
	root, err := agent.Parts(wrapper)
	if err != nil {
		return err
	}
	u.add(source) // the file may be no message after all
	u.saved++
	defer func() { u.saved-- }()
	for part := range root.All() {
		u.check(part)
		if err := cmp.Or(u.addAttachment(part), u.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (u *unpacker) addBinary(name string, found format, file envelope.Body, depth int) {
	switch {
	case found == formatZip && depth == maxZipDepth:
		u.miss("zip files are nested more than %d deep", maxZipDepth)
	case found == formatZip:
		if err := u.addZip(file, depth+1); err != nil {
			u.miss("the zip file %.80q is unreadable: %v", name, err)
		}
	case u.set.extract == nil:
		u.miss("the attachment %.80q is in an unknown format", name)
	default:
		s, err := u.set.extract(u.ctx, name, file)
		if err != nil {
			u.miss("the attachment %.80q is unreadable: %v", name, err)
		}
		s, _ = u.read(strings.NewReader(s))
		u.add(s)
	}
}

func (u *unpacker) addZip(file envelope.Body, depth int) error {
	archive, err := zip.NewReader(file, file.Size())
	if err != nil {
		return err
	}
	isDocument := slices.ContainsFunc(archive.File, func(f *zip.File) bool { return f.Name == "[Content_Types].xml" || f.Name == "mimetype" })
	for _, member := range archive.File {
		switch u.members++; {
		case u.members > maxZipMembers:
			u.miss("zip files hold more than %d members", maxZipMembers)
			return nil
		case member.Flags&1 != 0:
			u.miss("the zip member %.80q is encrypted", member.Name)
		case isDocument && isFurniture(member.Name):
		default:
			if err := u.addMember(member, isDocument, depth); err != nil {
				return err
			}
		}
	}
	return nil
}

// isFurniture is true for the printer settings, fonts and drawings of an office document.
func isFurniture(name string) bool {
	return strings.Contains(name, "printerSettings") || slices.Contains([]string{".odttf", ".fntdata", ".emf", ".wmf"}, path.Ext(name))
}

func (u *unpacker) addMember(member *zip.File, inDocument bool, depth int) error {
	opened, err := member.Open()
	if err != nil {
		return err
	}
	defer opened.Close() //nolint:errcheck // it was only read
	r := bufio.NewReader(opened)
	head, err := r.Peek(sniffLength)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	switch found := sniff(head); {
	case found == formatMedia:
	case found == formatText && isSavedMessage(member.Name):
		return u.addSavedMessage(r)
	case found == formatText || found == formatUTF16:
		return u.addFile(member.Name, r, inDocument)
	default:
		data, err := u.read(r)
		if err != nil {
			return err
		}
		u.addBinary(member.Name, found, envelope.NewBody([]byte(data)), depth)
	}
	return nil
}

// documentText returns the text in the XML of an Office Open XML or OpenDocument file,
// where one word may be spread over several elements. If that is broken, it returns the
// XML as well.
func documentText(source string) string {
	var out strings.Builder
	decoder := xml.NewDecoder(strings.NewReader(source))
	for {
		token, err := decoder.RawToken()
		if errors.Is(err, io.EOF) {
			return out.String()
		} else if err != nil {
			return out.String() + "\n" + source
		}
		switch token := token.(type) {
		case xml.CharData:
			out.Write(token)
		case xml.EndElement:
			switch token.Name.Local {
			case "p", "h", "br", "line-break", "si", "c", "f", "title", "subject", "creator", "keywords", "description":
				out.WriteByte('\n')
			case "tab", "s":
				out.WriteByte(' ')
			}
		}
	}
}
