package rules

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/agent/internal/shown"
	"github.com/mailroot/mailroot/envelope"
)

// content is the message as it reached the agent. Each view of it is made when a rule
// first asks, and serves all rules and forks.
type content struct {
	set     *ruleSet
	message envelope.Message
	size    int64
	root    *agent.Part

	bodyView, nameView, attachmentView, sizeView *view
	largest                                      int64 // of the attachments
}

// A view is some of a message's text.
type view struct {
	set   *ruleSet
	texts []*search.Text
	room  int    // how many more bytes may be read
	doubt string // what is missing from it
	err   error
}

func newContent(set *ruleSet, m *agent.Mail) content {
	return content{set: set, message: *cmp.Or(m.View(), m.Message), size: m.Message.Size()}
}

func (v *view) search(match matcher) (answer, error) {
	return answer{match.any(v.texts), v.doubt}, v.err
}

func (v *view) add(s string) { v.texts = append(v.texts, v.set.index.Read(s)) }

func (v *view) miss(format string, args ...any) {
	if v.doubt == "" {
		v.doubt = fmt.Sprintf(format, args...)
	}
}

// survey fills the slot, if it is empty, by calling visit for each part that is wanted.
func (c *content) survey(slot **view, wanted func(*agent.Part) bool, visit func(*view, *agent.Part) error) *view {
	if *slot != nil {
		return *slot
	}
	v := &view{set: c.set, room: c.set.maxText}
	if *slot = v; c.root == nil {
		if c.root, v.err = agent.Parts(&c.message); v.err != nil {
			return v
		}
	}
	for part := range c.root.All() {
		if !wanted(part) {
			continue
		}
		v.check(part)
		if v.err = visit(v, part); v.err != nil {
			break
		}
	}
	return v
}

// check notes what a part hides.
func (v *view) check(part *agent.Part) {
	if part.Err() != nil {
		v.miss("a part is unreadable: %v", part.Err())
	}
	if isOpaque(part) {
		v.miss("a part is encrypted, or signed as %s", part.MediaType())
	}
}

func isOpaque(part *agent.Part) bool {
	return part.MediaType() == "multipart/encrypted" || strings.HasSuffix(part.MediaType(), "pkcs7-mime")
}

func isText(part *agent.Part) bool { return strings.HasPrefix(part.MediaType(), "text/") }

// isOwn is false for the parts of an attached message.
func isOwn(part *agent.Part) bool {
	for outer := part.Parent(); outer != nil; outer = outer.Parent() {
		if !strings.HasPrefix(outer.MediaType(), "multipart/") {
			return false
		}
	}
	return true
}

func anyPart(*agent.Part) bool { return true }

// isShown is true for text that a reader may show as the body, even if it has a name.
func isShown(part *agent.Part) bool {
	return isText(part) && (part.Parent() == nil || !hasPrefixFold(part.Header().Get("Content-Disposition"), "attachment"))
}

func hasPrefixFold(s, prefix string) bool {
	return strings.EqualFold(s[:min(len(s), len(prefix))], prefix)
}

func (c *content) body() *view {
	return c.survey(&c.bodyView, isOwn, func(v *view, part *agent.Part) error {
		if !isShown(part) {
			return nil
		}
		return v.addPart(part)
	})
}

func (c *content) names() *view {
	return c.survey(&c.nameView, anyPart, func(v *view, part *agent.Part) error {
		for _, name := range part.Filenames() {
			// Windows drops dots and spaces from the end of a name.
			v.add(strings.TrimRight(name, ". "))
		}
		return nil
	})
}

func (c *content) hasAttachmentOf(size int64) (answer, error) {
	v := c.survey(&c.sizeView, isOwn, func(_ *view, part *agent.Part) error {
		if !part.IsAttachment() {
			return nil
		}
		decoded, err := part.Content()
		c.largest = max(c.largest, decoded.Size())
		return err
	})
	if c.size < size { // whatever is hidden, it is smaller than that
		return answer{met: c.largest >= size}, v.err
	}
	return answer{c.largest >= size, v.doubt}, v.err
}

// read takes what there is room for. A failure is returned with what came before it.
func (v *view) read(r io.Reader) (string, error) {
	var out strings.Builder
	if sized, ok := r.(interface{ Size() int64 }); ok {
		out.Grow(int(min(sized.Size(), int64(v.room))))
	}
	_, err := io.CopyBuffer(&out, io.LimitReader(r, int64(v.room)+1), make([]byte, 2<<10))
	s := out.String()
	if len(s) > v.room {
		s = s[:v.room]
		v.miss("there are more than %d bytes of text", v.set.maxText)
	}
	v.room -= len(s)
	return s, err
}

// addPart adds the text of a part in the charset that it names.
func (v *view) addPart(part *agent.Part) error {
	room := v.room
	s, err := v.read(part.Open())
	if err == nil && !isAsWritten(part, s) {
		if label := charsetOf(part); label != "" && !part.KnownCharset() {
			v.miss("a part is in the unknown charset %.40q", label)
		}
		v.room = room
		s, err = v.read(part.OpenText())
	}
	if strings.Contains(s, "-----BEGIN PGP MESSAGE-----") {
		v.miss("a part is encrypted with PGP")
	}
	v.add(shown.Part(part, s))
	return err
}

// charsetOf returns the part's label in lower case, or "" if that only says that the
// sender did not know (RFC 1428).
func charsetOf(part *agent.Part) string {
	label := strings.ToLower(part.Param("charset"))
	if label == "unknown-8bit" || label == "x-unknown" || label == "unknown" {
		return ""
	}
	return label
}

// isAsWritten reports whether a part's bytes are its text already, as most are.
func isAsWritten(part *agent.Part, raw string) bool {
	label := charsetOf(part)
	if label == "" || label == "utf-8" || label == "us-ascii" {
		return utf8.ValidString(raw)
	}
	return search.IsASCII(raw) && extendsASCII(label, raw)
}

// extendsASCII reports whether the ASCII bytes in raw mean what they do in ASCII.
func extendsASCII(label, raw string) bool {
	for _, family := range [...]string{"utf-7", "utf7", "utf-16", "utf-32", "ucs", "unicode", "hz", "ibm", "ebcdic"} {
		if strings.Contains(label, family) {
			return false
		}
	}
	return strings.IndexByte(raw, 0x1b) < 0 && strings.IndexByte(raw, 0) < 0
}
