package mimepart

import (
	"bytes"

	"github.com/mailroot/mailroot/envelope"
)

const windowSize = 32 << 10

// A window reads a body through one buffer. After an error it acts as if the
// body had ended.
type window struct {
	body   envelope.Body
	buffer []byte
	offset int64 // of buffer in body
	err    error
}

// at returns the bytes from pos on: at least want of them, unless the body ends
// first. They are good until the next call.
func (w *window) at(pos int64, want int) []byte {
	size := w.body.Size()
	if pos >= size || w.err != nil {
		return nil
	}
	if pos < w.offset || min(pos+int64(want), size) > w.offset+int64(len(w.buffer)) {
		if w.buffer == nil {
			w.buffer = make([]byte, min(size, windowSize))
		}
		// Callers step back to the line end before pos, which must not cost a read.
		w.offset = max(pos-8, 0)
		w.buffer = w.buffer[:min(int64(cap(w.buffer)), size-w.offset)]
		if _, w.err = w.body.ReadAt(w.buffer, w.offset); w.err != nil {
			return nil
		}
	}
	return w.buffer[pos-w.offset:]
}

func (w *window) hasPrefix(pos int64, prefix string) bool {
	if pos < 0 {
		return false
	}
	data := w.at(pos, len(prefix))
	return len(data) >= len(prefix) && string(data[:len(prefix)]) == prefix
}

// skip returns the first position from pos on that holds neither a space nor a tab.
func (w *window) skip(pos int64) int64 {
	for {
		data := w.at(pos, 1)
		rest := bytes.TrimLeft(data, " \t")
		if pos += int64(len(data) - len(rest)); len(rest) > 0 || len(data) == 0 {
			return pos
		}
	}
}

// lineEnd returns the line end that stands at pos, or "".
func (w *window) lineEnd(pos int64) string {
	for _, end := range [...]string{"\r\n", "\n", "\r\r\n", "\r\r\r\n", "\r"} {
		if w.hasPrefix(pos, end) {
			return end
		}
	}
	return ""
}

// appendLine adds the line at pos to out, without its end, and returns where the
// next line starts. It gives up, with ok false, on a line of more than limit bytes.
func (w *window) appendLine(out []byte, pos int64, limit int) (_ []byte, next int64, ok bool) {
	for {
		data := w.at(pos, 1)
		n := 0
		for n < len(data) && n <= limit && data[n] != '\r' && data[n] != '\n' {
			n++
		}
		if limit -= n; limit < 0 {
			return out, pos, false
		}
		out, pos = append(out, data[:n]...), pos+int64(n)
		if n < len(data) || n == 0 {
			return out, pos + int64(len(w.lineEnd(pos))), true
		}
	}
}

// nextDashes returns the start of the first line after pos that begins with two
// hyphens, or -1.
func (w *window) nextDashes(pos int64) int64 {
	for {
		data := w.at(pos, 3)
		if len(data) < 3 {
			return -1
		}
		i := bytes.Index(data[1:], []byte("--"))
		switch {
		case i < 0:
			pos += int64(len(data) - 2)
		case data[i] == '\n' || data[i] == '\r':
			return pos + int64(i) + 1
		default:
			pos += int64(i) + 2
		}
	}
}
