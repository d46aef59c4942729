package envelope

import (
	"errors"
	"fmt"
	"io"
	"slices"
)

const copyBufferSize = 64 << 10

// A Body is an immutable run of bytes that can be read any number of times, by
// several goroutines at once. It may lie in memory or in a file, which is read
// only when someone asks. The zero Body is empty.
//
// A Body that lies in a file is good only as long as its maker says: for a
// [Transport], until Send returns. [Message.Detach] makes a lasting copy.
type Body struct {
	memory       []byte
	source       io.ReaderAt // nil when the bytes are in memory
	offset, size int64
}

// NewBody returns a body of data, which the caller must not change afterwards.
// Lines in a message's body end in CRLF.
func NewBody(data []byte) Body { return Body{memory: data, size: int64(len(data))} }

// NewBodyAt returns a body of the first size bytes of r, which must not change
// while the body is in use.
func NewBodyAt(r io.ReaderAt, size int64) Body { return Body{source: r, size: max(size, 0)} }

// JoinBodies returns the bodies end to end, without reading them.
func JoinBodies(bodies ...Body) Body {
	var joined joinedBodies
	var size int64
	for _, b := range bodies {
		if b.size > 0 {
			size += b.size
			joined.parts, joined.ends = append(joined.parts, b), append(joined.ends, size)
		}
	}
	if len(joined.parts) == 1 {
		return joined.parts[0]
	}
	return NewBodyAt(&joined, size)
}

// Size returns the number of bytes.
func (b Body) Size() int64 { return b.size }

// Slice returns the bytes from start up to end, without reading them. Offsets
// outside the body are moved to its nearest edge.
func (b Body) Slice(start, end int64) Body {
	end = min(max(end, 0), b.size)
	start = min(max(start, 0), end)
	if b.source == nil {
		return NewBody(b.memory[start:end])
	}
	return Body{source: b.source, offset: b.offset + start, size: end - start}
}

// Open returns a new reader at the start of the body. It needs no closing.
func (b Body) Open() *io.SectionReader { return io.NewSectionReader(b, 0, b.size) }

// ReadAt implements [io.ReaderAt]. If the file underneath has shrunk, the error
// is [io.ErrUnexpectedEOF], so a cut body never passes for a whole one.
func (b Body) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, errors.New("read body: negative offset")
	}
	if offset >= b.size {
		return 0, io.EOF
	}
	within := p[:min(int64(len(p)), b.size-offset)]
	if b.source == nil {
		copy(within, b.memory[offset:])
	} else if n, err := b.source.ReadAt(within, b.offset+offset); n < len(within) {
		if err == nil || errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return n, fmt.Errorf("read body: %w", err)
	}
	if len(within) < len(p) {
		return len(within), io.EOF
	}
	return len(within), nil
}

// WriteTo writes the whole body to w.
func (b Body) WriteTo(w io.Writer) (int64, error) {
	if b.size == 0 {
		return 0, nil
	}
	if b.source == nil {
		n, err := w.Write(b.memory)
		return int64(n), err
	}
	if joined, ok := b.source.(*joinedBodies); ok && b.size == joined.size() {
		return joined.writeTo(w)
	}
	return io.CopyBuffer(struct{ io.Writer }{w}, b.Open(), make([]byte, min(b.size, copyBufferSize)))
}

// Bytes reads the whole body into a new slice.
func (b Body) Bytes() ([]byte, error) {
	data := make([]byte, b.size)
	if b.size == 0 {
		return data, nil
	}
	if _, err := b.ReadAt(data, 0); err != nil {
		return nil, err
	}
	return data, nil
}

type joinedBodies struct {
	parts []Body
	ends  []int64
}

func (j *joinedBodies) size() int64 { return j.ends[len(j.ends)-1] }

func (j *joinedBodies) ReadAt(p []byte, offset int64) (int, error) {
	read := 0
	for i, _ := slices.BinarySearch(j.ends, offset+1); read < len(p); i++ {
		if i == len(j.parts) {
			return read, io.EOF
		}
		left := j.ends[i] - offset
		n, err := j.parts[i].ReadAt(p[read:][:min(left, int64(len(p)-read))], j.parts[i].size-left)
		read, offset = read+n, offset+int64(n)
		if err != nil {
			return read, err
		}
	}
	return read, nil
}

func (j *joinedBodies) writeTo(w io.Writer) (int64, error) {
	var written int64
	for _, part := range j.parts {
		n, err := part.WriteTo(w)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}
