package mimepart

import (
	"errors"
	"io"
	"sort"
	"sync"

	"github.com/mailroot/mailroot/envelope"
)

const chunkSize = 8 << 10

// A codec appends the conversion of a chunk to out. Unless the chunk is the last,
// it may leave a short tail unused, to see it again at the start of the next.
// All that it remembers is in state, so it can resume at any chunk.
type codec func(out, chunk []byte, state int, last bool) (_ []byte, used, nextState int)

// A checkpoint is a place from which a codec can resume.
type checkpoint struct {
	in, out int64
	state   int
}

type codecReader struct {
	source  envelope.Body
	convert codec
	at      checkpoint
	chunk   []byte
	out     []byte
	unread  []byte
}

func newCodecReader(source envelope.Body, convert codec) *codecReader {
	return &codecReader{source: source, convert: convert, chunk: make([]byte, min(source.Size(), chunkSize))}
}

// step converts the next chunk into unread.
func (r *codecReader) step() error {
	left := r.source.Size() - r.at.in
	if left == 0 {
		return io.EOF
	}
	chunk := r.chunk[:min(left, chunkSize)]
	if _, err := r.source.ReadAt(chunk, r.at.in); err != nil {
		return err
	}
	var used int
	r.out, used, r.at.state = r.convert(r.out[:0], chunk, r.at.state, left <= chunkSize)
	r.at.in += int64(used)
	r.at.out += int64(len(r.out))
	r.unread = r.out
	return nil
}

func (r *codecReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if err := r.step(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// A recoded body converts again whichever chunks are read, so it holds only a
// checkpoint for each.
type recoded struct {
	source  envelope.Body
	convert codec
	index   []checkpoint
	readers sync.Pool // for their buffers
}

func recode(source envelope.Body, convert codec) (envelope.Body, error) {
	body := &recoded{source: source, convert: convert}
	r := newCodecReader(source, convert)
	for r.at.in < source.Size() {
		body.index = append(body.index, r.at)
		if err := r.step(); err != nil {
			return envelope.Body{}, err
		}
	}
	return envelope.NewBodyAt(body, r.at.out), nil
}

func (b *recoded) ReadAt(p []byte, offset int64) (int, error) {
	r, _ := b.readers.Get().(*codecReader)
	if r == nil {
		r = newCodecReader(b.source, b.convert)
	}
	defer b.readers.Put(r)
	r.at = b.index[sort.Search(len(b.index), func(i int) bool { return b.index[i].out > offset })-1]
	skip := offset - r.at.out
	if err := r.step(); err != nil {
		return 0, err
	}
	if skip > int64(len(r.unread)) {
		return 0, errors.New("the content changed while it was in use")
	}
	r.unread = r.unread[skip:]
	return io.ReadFull(r, p)
}
