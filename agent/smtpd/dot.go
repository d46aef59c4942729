package smtpd

import (
	"bytes"
	"sync"
	"time"
)

// A position is where the data has got to, as far as a dot is concerned.
type position uint8

const (
	afterCRLF position = iota // where the data begins
	afterBareLF
	withinLine
)

// A dotDecoder undoes the transparency of RFC 5321, 4.5.2, and makes every line end
// CRLF. Only CRLF.CRLF ends the data: a dot beside a bare CR or LF is text.
type dotDecoder struct {
	at   position
	done bool
}

// decode appends to out what it can make of in, and returns the rest of in. Unless the
// data is done, that is at most two bytes whose meaning depends on the next. A CRLF is
// never split between two calls' output.
func (d *dotDecoder) decode(out, in []byte) (decoded, rest []byte) {
	cr, lf := -1, -1 // the next of each, kept so that no byte is searched twice
	for i := 0; i < len(in); {
		if in[i] == '.' && d.at != withinLine {
			skip, decided := d.leadingDot(in[i:])
			if i += skip; d.done || !decided {
				return out, in[i:]
			}
		}
		if cr < i {
			cr = indexFrom(in, i, '\r')
		}
		if lf < i {
			lf = indexFrom(in, i, '\n')
		}
		end := min(cr, lf)
		out, d.at = append(out, in[i:end]...), withinLine
		n := d.lineEnd(in[end:])
		if n == 0 {
			return out, in[end:]
		}
		out, i = append(out, "\r\n"...), end+n
	}
	return out, nil
}

func indexFrom(in []byte, from int, c byte) int {
	if i := bytes.IndexByte(in[from:], c); i >= 0 {
		return from + i
	}
	return len(in)
}

// leadingDot returns how much to skip of a line that begins with a dot.
func (d *dotDecoder) leadingDot(line []byte) (skip int, decided bool) {
	switch {
	case string(line) == "." || string(line) == ".\r":
		return 0, false
	case d.at == afterCRLF && bytes.HasPrefix(line, []byte(".\r\n")):
		d.done = true
		return 3, true
	case line[1] == '.', d.at == afterCRLF && line[1] != '\r' && line[1] != '\n':
		// Some clients double a dot after a bare LF and some do not, so one alone stays.
		return 1, true
	}
	return 0, true
}

// lineEnd returns the length of the line end that in starts with, or 0 if in is too
// short to tell.
func (d *dotDecoder) lineEnd(in []byte) int {
	switch {
	case len(in) == 0 || string(in) == "\r" || string(in) == "\r\r":
		return 0
	case in[0] == '\n':
		d.at = afterBareLF
	case in[1] == '\n':
		d.at = afterCRLF
		return 2
	case in[1] == '\r' && in[2] == '\n': // CRLF written in text mode
		d.at = afterCRLF
		return 3
	}
	return 1
}

// scratch is shared, so that a connection that waits for data holds none. Bare line ends
// can double the input.
var scratch = sync.Pool{New: func() any { return new([2 * inputSize]byte) }}

// readData gives the data to take, a chunk at a time, up to the end. Each byte earns
// the client time for as long as take wants more, so that neither a drip nor an endless
// stream keeps the connection.
func (w *wire) readData(take func(chunk []byte) (wanted bool)) error {
	var decoder dotDecoder
	deadline := time.Now().Add(w.timeout)
	for {
		if len(w.input) > 0 {
			began, buffer := time.Now(), scratch.Get().(*[2 * inputSize]byte)
			chunk, rest := decoder.decode(buffer[:0], w.input)
			used, wanted := len(w.input)-len(rest), take(chunk)
			scratch.Put(buffer)
			if w.input = rest; decoder.done {
				return nil
			}
			now := time.Now()
			left := deadline.Sub(began) // the time in take is not the client's
			if wanted {
				left += time.Duration(used) * time.Second / minDataRate
			}
			deadline = now.Add(min(left, w.timeout))
		}
		if err := w.arm(deadline, false); err != nil {
			return err
		}
		if err := w.fill(); err != nil {
			return err
		}
	}
}
