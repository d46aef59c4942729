package tracking

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/mailroot/mailroot/internal/csvlog"
)

const (
	blockSize = 256 << 10 // small enough to stay in the processor's cache
	maxLine   = 2 << 20
)

// A sieve passes over lines that cannot matter, without parsing them.
type sieve struct {
	// needles are texts of which a line must hold one. With none, every line passes.
	needles [][]byte
	// fold compares as if the line's ASCII letters were in lower case.
	fold bool
}

// A scanner reads files with one set of buffers.
type scanner struct {
	block, folded []byte
	cells         row
}

// scan calls visit with each row that passes the sieve. It reads as much of the
// file as there was when it was listed, and leaves out a last line with no end.
func (s *scanner) scan(ctx context.Context, f logFile, sv sieve, visit func(row)) error {
	file, err := os.Open(f.path)
	if errors.Is(err, fs.ErrNotExist) { // it has just been pruned
		return nil
	}
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if s.block == nil {
		s.block, s.folded = make([]byte, maxLine+blockSize), make([]byte, maxLine+blockSize)
	}
	content := io.LimitReader(file, f.size)
	for kept := 0; ctx.Err() == nil; {
		n, err := content.Read(s.block[kept : kept+blockSize])
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		end := bytes.LastIndexByte(s.block[:kept+n], '\n') + 1
		s.sift(s.block[:end], sv, visit)
		if kept = copy(s.block, s.block[end:kept+n]); kept > maxLine {
			kept = 0 // no line of ours is so long
		}
	}
	return ctx.Err()
}

// sift takes whole lines.
func (s *scanner) sift(lines []byte, sv sieve, visit func(row)) {
	haystack := lines
	if sv.fold && len(sv.needles) > 0 {
		haystack = foldASCII(s.folded[:len(lines)], lines)
	}
	next := make([]int, len(sv.needles)) // where each needle is next found, plus one
	for at := 0; at < len(lines); {
		hit := at
		if len(sv.needles) > 0 {
			hit = len(lines)
		}
		for i, needle := range sv.needles {
			if next[i] <= at {
				next[i] = at + indexOrEnd(haystack[at:], needle) + 1
			}
			hit = min(hit, next[i]-1)
		}
		if hit == len(lines) {
			return
		}
		start := at + bytes.LastIndexByte(lines[at:hit], '\n') + 1
		at = hit + bytes.IndexByte(lines[hit:], '\n') + 1
		s.cells = csvlog.Split(s.cells[:0], bytes.TrimSuffix(lines[start:at-1], []byte("\r")))
		if len(s.cells) == columns && lines[start] != '#' {
			visit(s.cells)
		}
	}
}

func indexOrEnd(text, needle []byte) int {
	if i := bytes.Index(text, needle); i >= 0 {
		return i
	}
	return len(text)
}

// foldASCII sets the bit that tells ASCII's cases apart in every byte, eight at a
// time. That also confuses some other bytes, which only lets more through a sieve.
func foldASCII(out, text []byte) []byte {
	const caseBits = 0x2020202020202020
	to, from := out, text
	for ; len(from) >= 8 && len(to) >= 8; to, from = to[8:], from[8:] {
		binary.LittleEndian.PutUint64(to, binary.LittleEndian.Uint64(from)|caseBits)
	}
	for i, b := range from {
		to[i] = b | 0x20
	}
	return out
}
