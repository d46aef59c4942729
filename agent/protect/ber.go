package protect

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

// The identifier octets that CMS uses (X.690, 8.1.2).
const (
	tagInteger  = 0x02
	tagOctets   = 0x04
	tagNull     = 0x05
	tagOID      = 0x06
	tagSequence = 0x30
	tagSet      = 0x31
	tagContext  = 0x80
	constructed = 0x20
	tagExplicit = tagContext | constructed
)

const (
	indefinite = -1
	maxDepth   = 16
	maxField   = 16 << 10 // of anything but the cipher text
)

var (
	errMalformed = errors.New("its S/MIME structure is malformed")
	errTooLong   = fmt.Errorf("%w: a value is too long", errMalformed)
)

// A berReader walks BER (X.690, 8) as it arrives. Mail programs write indefinite lengths,
// which encoding/asn1 refuses. After the first error its methods do nothing.
type berReader struct {
	in       *bufio.Reader
	offset   int64
	ends     []int64 // of the elements that it is inside
	streamed bool    // some length was indefinite
	err      error
}

func (r *berReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *berReader) octet() byte {
	if r.err != nil {
		return 0
	}
	c, err := r.in.ReadByte()
	r.offset++
	r.fail(err)
	return c
}

// peek returns the tag of the next element, or 0 if the one that it is inside has no more.
func (r *berReader) peek() byte {
	if n := len(r.ends); r.err != nil || n > 0 && r.ends[n-1] != indefinite && r.offset >= r.ends[n-1] {
		return 0
	}
	next, err := r.in.Peek(1)
	if r.fail(err); err != nil {
		return 0
	}
	return next[0]
}

// length reads the start of an element, which must have the given tag.
func (r *berReader) length(tag byte) int64 {
	const longTag, maxLengthOctets = 0x1f, 7
	if r.peek() != tag || tag&longTag == longTag {
		r.fail(errMalformed)
	}
	r.octet()
	first := r.octet()
	switch {
	case first < 0x80:
		return int64(first)
	case first == 0x80 && tag&constructed != 0:
		r.streamed = true
		return indefinite
	case first == 0x80 || first > 0x80+maxLengthOctets:
		r.fail(errMalformed)
		return 0
	}
	var n int64
	for range first - 0x80 {
		n = n<<8 | int64(r.octet())
	}
	return n
}

// enter steps into a constructed element.
func (r *berReader) enter(tag byte) {
	end := r.length(tag)
	if end != indefinite {
		end += r.offset
	}
	if r.ends = append(r.ends, end); len(r.ends) > maxDepth {
		r.fail(errMalformed)
	}
}

// leave passes over the rest of the element that it is inside.
func (r *berReader) leave() {
	for r.peek() != 0 {
		r.skip()
	}
	end := r.ends[len(r.ends)-1]
	r.ends = r.ends[:len(r.ends)-1]
	if end == indefinite {
		r.octet() // the zero that peek saw, and then another
		if r.octet() != 0 {
			r.fail(errMalformed)
		}
	} else if r.offset != end {
		r.fail(errMalformed)
	}
}

func (r *berReader) skip() {
	if tag := r.peek(); tag&constructed != 0 {
		r.enter(tag)
		r.leave()
	} else {
		r.copy(io.Discard, r.length(tag))
	}
}

func (r *berReader) copy(w io.Writer, n int64) {
	if r.err == nil {
		copied, err := io.CopyN(w, r.in, n)
		r.offset += copied
		r.fail(err)
	}
}

// value returns the contents of a small element of definite length.
func (r *berReader) value(tag byte) []byte {
	var out bytes.Buffer
	if n := r.length(tag); n == indefinite || n > maxField {
		r.fail(errMalformed)
	} else {
		r.copy(&out, n)
	}
	return out.Bytes()
}

// octets appends a string that may come in pieces (X.690, 8.7.3) to out, up to a limit.
// Memory grows with the bytes that arrive, whatever their length claims.
func (r *berReader) octets(out *bytes.Buffer, tag byte, limit int64) {
	if r.peek() == tag|constructed {
		for r.enter(tag | constructed); r.peek() != 0; {
			r.octets(out, tagOctets, limit)
		}
		r.leave()
	} else if n := r.length(tag); n > limit-int64(out.Len()) {
		r.fail(errTooLong)
	} else {
		r.copy(out, n)
	}
}

// smallOctets returns a string such as a key.
func (r *berReader) smallOctets(tag byte) []byte {
	var out bytes.Buffer
	if r.octets(&out, tag, maxField); errors.Is(r.err, errTooLong) {
		r.err = errMalformed
	}
	return out.Bytes()
}

// der returns an element in DER.
func der(tag byte, contents ...[]byte) []byte { return derStart(tag, 0, contents...) }

// derStart returns the start of an element whose last more bytes are to follow.
func derStart(tag byte, more int64, contents ...[]byte) []byte {
	joined := bytes.Join(contents, nil)
	n := int64(len(joined)) + more
	if n < 0x80 {
		return append([]byte{tag, byte(n)}, joined...)
	}
	var length []byte
	for ; n > 0; n >>= 8 {
		length = append([]byte{byte(n)}, length...)
	}
	return bytes.Join([][]byte{{tag, 0x80 | byte(len(length))}, length, joined}, nil)
}
