package rules

import (
	"cmp"
	"errors"
	"fmt"
	"html"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/agent/internal/shown"
	"github.com/mailroot/mailroot/envelope"
)

// A Disclaimer is text for the body of a message. It goes into each alternative of the
// body, plain or HTML, and never into an attachment.
type Disclaimer struct {
	// Text is for plain parts. The default is HTML without its tags.
	Text string
	// HTML is put into HTML parts as it is. The default is Text, escaped.
	HTML string
	// Prepend puts the disclaimer at the top. By default it is at the bottom.
	Prepend bool
	// Fallback is for mail that cannot take it: signed, encrypted, malformed, without a
	// text part or over MaxTextSize. The default is [FallbackWrap].
	Fallback Fallback
}

// A Fallback is what happens to a message that cannot take a disclaimer.
type Fallback string

// The fallbacks.
const (
	FallbackWrap   Fallback = "wrap"   // attach it to a new message that has the disclaimer
	FallbackIgnore Fallback = "ignore" // let it go without
	FallbackReject Fallback = "reject" // refuse it with 550 5.7.1
)

// A notice is a Disclaimer with both its forms. The HTML is ASCII, to suit any charset.
type notice struct{ Disclaimer }

func newNotice(d Disclaimer) (*notice, error) {
	if strings.TrimSpace(d.Text+d.HTML) == "" {
		return nil, errors.New("it has neither Text nor HTML")
	}
	if !utf8.ValidString(d.Text) || !utf8.ValidString(d.HTML) {
		return nil, errors.New("it is not valid UTF-8")
	}
	if d.Text == "" {
		d.Text, _ = shown.HTML(d.HTML)
	}
	lines := strings.NewReplacer("\r\n", "\r\n", "\r", "\r\n", "\n", "\r\n")
	d.Text = lines.Replace(strings.Trim(d.Text, "\r\n"))
	var markup strings.Builder
	for _, r := range cmp.Or(lines.Replace(d.HTML), "<p>"+strings.ReplaceAll(html.EscapeString(d.Text), "\r\n", "<br>\r\n")+"</p>") {
		if r < utf8.RuneSelf {
			markup.WriteRune(r)
		} else {
			fmt.Fprintf(&markup, "&#%d;", r)
		}
	}
	d.HTML = markup.String()
	return &notice{d}, oneOf("Fallback", d.Fallback, FallbackWrap, FallbackIgnore, FallbackReject)
}

// An obstacle is why a message cannot take a disclaimer.
type obstacle string

func (o obstacle) Error() string { return string(o) }

func (b *branch) addNotice(r *rule) error {
	err := agent.EditParts(b.m.Message, func(root *agent.Part) error {
		parts, err := bodyParts(root)
		if err == nil && len(parts) == 0 {
			err = obstacle("it has no text part")
		}
		for _, part := range parts {
			err = cmp.Or(err, r.notice.addTo(part, b.set.maxText))
		}
		return err
	})
	why, blocked := errors.AsType[obstacle](err)
	if !blocked {
		return err
	}
	fallback := cmp.Or(r.notice.Fallback, FallbackWrap)
	b.m.Record("fallback", fmt.Sprintf("%s: %s, as %s", r.label, fallback, why))
	switch fallback {
	case FallbackIgnore:
		return nil
	case FallbackReject:
		return agent.Reject(550, "5.7.1", "A required disclaimer cannot be added to this message")
	}
	return r.notice.wrap(b.m.Message, b.m.Envelope.Body == envelope.BodyBinaryMIME)
}

// bodyParts returns the parts that a reader shows first, one for each alternative.
func bodyParts(part *agent.Part) (parts []*agent.Part, err error) {
	kind := part.MediaType()
	switch {
	case part.Err() != nil:
		return nil, obstacle("its structure is malformed")
	case kind == "multipart/signed" || isOpaque(part):
		return nil, obstacle("it is signed or encrypted")
	case (kind == "text/plain" || kind == "text/html") && !part.IsAttachment():
		return []*agent.Part{part}, nil
	case !strings.HasPrefix(kind, "multipart/"):
		return nil, nil
	}
	children := part.Children()
	if start := part.Param("start"); start != "" { // RFC 2387, 3.2
		children = children[max(slices.IndexFunc(children, func(p *agent.Part) bool { return p.Header().Get("Content-ID") == start }), 0):]
	}
	for _, child := range children {
		found, err := bodyParts(child)
		if parts = append(parts, found...); err != nil || len(parts) > 0 && kind != "multipart/alternative" {
			return parts, err
		}
	}
	return parts, nil
}

func (n *notice) addTo(part *agent.Part, limit int) error {
	old, whole, err := part.Text(limit)
	if err != nil {
		return err
	}
	if !whole {
		return obstacle(fmt.Sprintf("its text is over %d bytes", limit))
	}
	if strings.HasPrefix(old, "-----BEGIN PGP ") || strings.Contains(old, "\n-----BEGIN PGP ") {
		return obstacle("it is signed or encrypted")
	}
	data, err := io.ReadAll(part.Open())
	if err != nil {
		return err
	}
	raw, label, isHTML := string(data), charsetOf(part), part.MediaType() == "text/html"
	decoded := part.KnownCharset() && label != "us-ascii" && !strings.ContainsRune(old, utf8.RuneError)
	switch {
	case decoded || raw == old && isAsWritten(part, raw) && extendsASCII(label, raw):
		if isHTML && !search.IsASCII(old) {
			old = metaCharset.ReplaceAllString(old, "${1}utf-8")
		}
		return part.SetText(n.insert(old, isHTML))
	case extendsASCII(label, raw) && (isHTML || search.IsASCII(n.Text)):
		// The text was guessed at, so its bytes stay as they are.
		return part.SetContent(envelope.NewBody([]byte(n.insert(raw, isHTML))))
	}
	return obstacle("its text is not in a known charset")
}

// metaCharset finds HTML's own label, which some readers believe over that of the part.
var metaCharset = regexp.MustCompile(`(?i)(<meta\s[^<>]*charset\s*=\s*["']?)[\w.:-]+`)

func (n *notice) insert(old string, isHTML bool) string {
	switch {
	case isHTML:
		place := shown.Bottom
		if n.Prepend {
			place = shown.Top
		}
		at := place(old)
		return old[:at] + n.HTML + "\r\n" + old[at:]
	case n.Prepend:
		return n.Text + "\r\n\r\n" + strings.TrimPrefix(old, "\ufeff")
	}
	return strings.TrimSuffix(old, "\r\n") + "\r\n\r\n" + n.Text + "\r\n"
}
