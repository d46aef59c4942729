// Package plaintext undoes the ways in which editors and libraries save a text
// file: UTF-16, odd line ends and doubled dots. It works on files of any size
// in a small, fixed amount of memory.
package plaintext

import (
	"errors"
	"slices"
	"sync"

	"github.com/mailroot/mailroot/envelope"
)

const (
	// blockSize is the unit of conversion. Every conversion looks at no more than
	// margin bytes either side of a block, so any block can be done on its own.
	blockSize = 32 << 10
	margin    = 2 * MaxLineEnd
)

// A Text is a run of bytes that is read in place if it lies in memory.
type Text struct {
	envelope.Body
	memory []byte
}

// InMemory returns a Text of data, which must not change afterwards.
func InMemory(data []byte) Text { return Text{envelope.NewBody(data), data} }

// Of returns a Text of body.
func Of(body envelope.Body) Text { return Text{Body: body} }

// Cut returns the bytes from start up to end, or up to the end of t.
func (t Text) Cut(start, end int64) Text {
	if end = min(end, t.Size()); t.memory != nil {
		return InMemory(t.memory[start:end])
	}
	return Of(t.Slice(start, end))
}

// Prefix returns up to n bytes from the start, which the caller must not change.
func (t Text) Prefix(n int64) ([]byte, error) {
	if t = t.Cut(0, n); t.memory != nil {
		return t.memory, nil
	}
	return t.Bytes()
}

// A window is the block data[start:end] with its margins.
type window struct {
	data       []byte
	start, end int
	offset     int64 // of data in the text
}

func (t Text) blocks() int { return int((t.Size() + blockSize - 1) / blockSize) }

// window returns a block, reading it into *buffer unless it is in memory.
func (t Text) window(block int, buffer *[]byte) (window, error) {
	start := int64(block) * blockSize
	from, to := max(start-margin, 0), min(start+blockSize+margin, t.Size())
	w := window{start: int(start - from), end: int(min(start+blockSize, to) - from), offset: from}
	if t.memory != nil {
		w.data = t.memory[from:to]
		return w, nil
	}
	*buffer = slices.Grow((*buffer)[:0], int(to-from))
	w.data = (*buffer)[:to-from]
	_, err := t.ReadAt(w.data, from)
	return w, err
}

// A conversion appends what becomes of a window's block.
type conversion func(out []byte, w window) []byte

// convert reads t once. Of a long result it keeps only where each block ends.
func (t Text) convert(c conversion) (Text, error) {
	v := &view{source: t, conversion: c, ends: make([]int64, t.blocks())}
	var size int64
	for block := range v.ends {
		if err := v.load(block); err != nil {
			return Text{}, err
		}
		size += int64(len(v.out))
		v.ends[block] = size
	}
	if len(v.ends) <= 1 {
		return InMemory(v.out), nil
	}
	return Of(envelope.NewBodyAt(v, size)), nil
}

// A view converts again whichever blocks are read.
type view struct {
	source     Text
	conversion conversion
	ends       []int64

	mu      sync.Mutex
	loaded  int // the block that out holds
	in, out []byte
}

var errChanged = errors.New("the file changed while it was in use")

func (v *view) load(block int) error {
	w, err := v.source.window(block, &v.in)
	if err != nil {
		return err
	}
	v.out, v.loaded = v.conversion(slices.Grow(v.out[:0], len(w.data)+len(w.data)/16), w), block
	return nil
}

// ReadAt relies on its Body to keep the read within bounds.
func (v *view) ReadAt(p []byte, offset int64) (int, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	read := 0
	for block, _ := slices.BinarySearch(v.ends, offset+1); read < len(p); block++ {
		if block != v.loaded {
			if err := v.load(block); err != nil {
				return read, err
			}
		}
		var start int64
		if block > 0 {
			start = v.ends[block-1]
		}
		if start+int64(len(v.out)) != v.ends[block] {
			return read, errChanged
		}
		read += copy(p[read:], v.out[offset+int64(read)-start:])
	}
	return read, nil
}
