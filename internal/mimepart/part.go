// Package mimepart finds the parts of a MIME message (RFC 2045, 2046), decodes
// them, and replaces some while every other byte stays as it was.
//
// It reads through a small window, in time linear in the size of the message,
// and keeps only the parts' headers. Lines may end in CRLF, LF, CR or CR CR LF.
// Nothing in a message makes [Parse] fail: a part that is not understood, or
// that mail readers would not agree on, says so in [Part.Err].
package mimepart

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// The limits of one message. Beyond them a part has [ErrLimit].
const (
	MaxDepth        = 64        // parts within parts
	MaxEncodedDepth = 3         // of those, messages in base64 or quoted-printable
	MaxParts        = 10_000    // containers included
	MaxParams       = 1000      // in one field
	MaxHeaderSize   = 256 << 10 // the header of one inner part
	MaxHeadersSize  = 4 << 20   // the headers of all inner parts together
)

// Every [Part.Err] wraps one of these.
var (
	ErrMalformed = errors.New("MIME part not understood")
	ErrLimit     = errors.New("MIME limit reached")
)

// A Part is a message, or a part of one. Its fields must not be changed; use
// [Part.Splice].
type Part struct {
	// Header has CRLF line ends, whatever the message has.
	Header envelope.Header
	// MediaType is in lower case, such as "text/plain", and is never empty.
	MediaType string
	Encoding  Encoding
	// Body is the content as it stands in the message, still encoded.
	Body envelope.Body
	// Start, BodyStart and End place the header and the content in the message's
	// Body. The root's header lies outside it, so its Start and BodyStart are 0.
	Start, BodyStart, End int64
	// Encoded is set inside an attached message that has a transfer encoding. The
	// offsets then count in that message's decoded bytes.
	Encoded bool
	// Preamble and Epilogue place the text that a multipart has before its first
	// delimiter line and after its closing one.
	Preamble, Epilogue Range

	Parent *Part
	// Parts are the members of a multipart, or the one message that a
	// message/rfc822 or message/global holds.
	Parts []*Part
	// Err is set when this part may hold something that the tree does not show. A
	// filter must not take such a part for harmless.
	Err error

	boundary  string
	decoded   envelope.Body // of an attached message with a transfer encoding
	separated bool          // an empty line stands between header and content
	lead      int64         // where the part's delimiter line starts
	next      int64         // where the delimiter line after it starts
}

// All yields p and every part inside it, in the order of the message.
func (p *Part) All() iter.Seq[*Part] {
	return func(yield func(*Part) bool) { p.walk(yield) }
}

func (p *Part) walk(yield func(*Part) bool) bool {
	if !yield(p) {
		return false
	}
	for _, child := range p.Parts {
		if !child.walk(yield) {
			return false
		}
	}
	return true
}

// Check returns the first Err of p and the parts inside it. Nil means that the
// tree shows everything.
func (p *Part) Check() error {
	for part := range p.All() {
		if part.Err != nil {
			return part.Err
		}
	}
	return nil
}

// IsMultipart reports whether the media type is multipart/*.
func (p *Part) IsMultipart() bool { return strings.HasPrefix(p.MediaType, "multipart/") }

// IsMessage reports whether the content is a whole message.
func (p *Part) IsMessage() bool {
	return p.MediaType == "message/rfc822" || p.MediaType == "message/global" || p.MediaType == "message/news"
}

// IsText reports whether the media type is text/*.
func (p *Part) IsText() bool { return strings.HasPrefix(p.MediaType, "text/") }

// Sealed reports whether p lies inside a multipart/signed or multipart/encrypted
// (RFC 1847), where a change breaks the signature or the cipher text.
func (p *Part) Sealed() bool {
	for outer := p.Parent; outer != nil; outer = outer.Parent {
		if outer.MediaType == "multipart/signed" || outer.MediaType == "multipart/encrypted" {
			return true
		}
	}
	return false
}

// Param returns a parameter of Content-Type, decoded, or "". The name is in
// lower case.
func (p *Part) Param(name string) string {
	_, params := SplitParams(p.Header.Get("Content-Type"))
	return ParamValue(params, name)
}

// Charset returns the declared charset in lower case, or "".
func (p *Part) Charset() string { return strings.ToLower(strings.Trim(p.Param("charset"), "' \t")) }

// Disposition returns "attachment", "inline", another word in lower case, or "".
func (p *Part) Disposition() string {
	kind, _ := SplitParams(p.Header.Get("Content-Disposition"))
	return kind
}

// Open returns a reader of the content without its transfer encoding. Like a
// mail reader it decodes what it can, and fails only if the body cannot be read.
func (p *Part) Open() io.Reader {
	if decode := p.Encoding.decoder(); decode != nil {
		return newCodecReader(p.Body, decode)
	}
	return p.Body.Open()
}

// Decoded returns what [Part.Open] reads, for random access. It reads encoded
// content once to measure it, and does not keep it in memory.
func (p *Part) Decoded() (envelope.Body, error) {
	if decode := p.Encoding.decoder(); decode != nil {
		return recode(p.Body, decode)
	}
	return p.Body, nil
}

// A Range is the bytes from Start up to End.
type Range struct {
	Start, End int64
}

// BinaryRanges returns, in order, the places in the message's Body that hold
// content in the binary transfer encoding, where CR and LF are not line ends.
func (p *Part) BinaryRanges() []Range {
	var ranges []Range
	for part := range p.All() {
		if part.Encoding == Binary && len(part.Parts) == 0 && !part.Encoded && part.End > part.BodyStart {
			ranges = append(ranges, Range{part.BodyStart, part.End})
		}
	}
	return ranges
}

func (p *Part) fail(kind error, format string, args ...any) {
	if p.Err == nil {
		p.Err = fmt.Errorf("%w: %s", kind, fmt.Sprintf(format, args...))
	}
}

// describe sets what the header says about the content.
func (p *Part) describe() {
	var params []Param
	p.MediaType, params = SplitParams(p.Header.Get("Content-Type"))
	p.boundary = boundaryOf(params)
	if major, minor, _ := strings.Cut(p.MediaType, "/"); major == "" || minor == "" {
		if major == "multipart" || major == "message" {
			p.fail(ErrMalformed, "the media type %q has no subtype", major)
		}
		p.MediaType = "text/plain" // RFC 2045, 5.2
		if p.Parent != nil && p.Parent.MediaType == "multipart/digest" && !p.Header.Has("Content-Type") {
			p.MediaType = "message/rfc822" // RFC 2046, 5.1.5
		}
	}
	var known bool
	if p.Encoding, known = parseEncoding(p.Header.Get("Content-Transfer-Encoding")); !known {
		p.fail(ErrMalformed, "unknown transfer encoding %.40q", p.Encoding)
	}
	if p.MediaType == "message/partial" {
		p.fail(ErrMalformed, "message/partial holds only a piece of a message")
	}
	p.checkRepeats()
}

// checkRepeats looks for contradictions, of which some readers believe the first
// side and some the last.
func (p *Part) checkRepeats() {
	for _, value := range p.Header.Values("Content-Transfer-Encoding") {
		if encoding, _ := parseEncoding(value); encoding != p.Encoding && (encoding.decoder() != nil || !p.Encoding.IsIdentity()) {
			p.fail(ErrMalformed, "two Content-Transfer-Encoding fields disagree")
		}
	}
	var firstType string
	for i, value := range p.Header.Values("Content-Type") {
		mediaType, params := SplitParams(value)
		if i == 0 {
			firstType = mediaType
		}
		if mediaType != firstType || boundaryOf(params) != p.boundary {
			p.fail(ErrMalformed, "two Content-Type fields disagree")
		}
		p.checkParams(params)
	}
	for _, value := range p.Header.Values("Content-Disposition") {
		_, params := SplitParams(value)
		p.checkParams(params)
	}
}

func boundaryOf(params []Param) string {
	return strings.TrimRight(ParamValue(params, "boundary"), " \t")
}

func (p *Part) checkParams(params []Param) {
	if len(params) > MaxParams {
		p.fail(ErrLimit, "a field has more than %d parameters", MaxParams)
	}
	boundary := ParamValue(params, "boundary")
	sections := map[string]string{}
	for _, param := range params {
		if param.Name == "boundary" && param.Value != boundary {
			p.fail(ErrMalformed, "two boundary parameters disagree")
		}
		if name := strings.TrimSuffix(param.Name, "*"); strings.Contains(param.Name, "*") {
			if earlier, seen := sections[name]; seen && earlier != param.Value {
				p.fail(ErrMalformed, "two %.40q parameters disagree", param.Name)
			}
			sections[name] = param.Value
		}
	}
}
