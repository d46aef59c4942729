package filter

import (
	"bufio"
	"bytes"
	"io"
	"strings"
)

// uuencoded inspects the files between "begin 644 name" and "end" in a text, which
// Outlook and Thunderbird show as attachments.
func (in *inspection) uuencoded(text io.Reader, depth int) (found *fault) {
	lines := bufio.NewReader(text)
	for !found.final() {
		line, err := readLine(lines)
		if err != nil {
			break
		}
		if name, ok := uuName(line); ok {
			if content := bufio.NewReaderSize(&uuReader{lines: lines}, 64); hasContent(content) {
				if found = worse(found, in.member([]string{name}, content, depth)); in.overBudget() != nil {
					break
				}
			}
		}
	}
	return found
}

func hasContent(r *bufio.Reader) bool {
	_, err := r.Peek(1)
	return err == nil
}

// readLine returns the next line, good until the next call. Of one that is longer than
// the buffer it returns the start and the end.
func readLine(r *bufio.Reader) ([]byte, error) {
	line, more, err := r.ReadLine()
	if !more {
		return line, err
	}
	line = bytes.Clone(line)
	start := len(line)
	for more && err == nil {
		var next []byte
		next, more, err = r.ReadLine()
		line = append(append(line[:start], line[max(start, len(line)-maxNameLength):]...), next...)
	}
	return line, nil
}

func uuName(line []byte) (name string, ok bool) {
	rest, ok := bytes.CutPrefix(line, []byte("begin "))
	if !ok {
		return "", false
	}
	mode, name := cutWord(strings.TrimSpace(string(rest)))
	return name, len(mode) >= 3 && strings.Trim(mode, "01234567") == "" && name != ""
}

// A uuReader decodes lines up to the first that is not uuencoded, and leaves that one.
type uuReader struct {
	lines   *bufio.Reader
	decoded []byte
}

func (u *uuReader) Read(p []byte) (int, error) {
	for len(u.decoded) == 0 {
		if next, _ := u.lines.Peek(1); len(next) == 0 || next[0] > '`' {
			return 0, io.EOF
		}
		line, _ := readLine(u.lines) // Peek has shown that there is one
		if bytes.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '`' }) {
			return 0, io.EOF
		}
		u.decoded = uuDecode(line)
	}
	n := copy(p, u.decoded)
	u.decoded = u.decoded[n:]
	return n, nil
}

// uuDecode decodes one line: its length, and then six bits in each character.
func uuDecode(line []byte) (decoded []byte) {
	bits := func(i int) byte {
		if i >= len(line) { // a space that was trimmed on the way
			return 0
		}
		return (line[i] - ' ') & 63
	}
	size := int(bits(0))
	for i := 1; len(decoded) < size; i += 4 {
		decoded = append(decoded, bits(i)<<2|bits(i+1)>>4, bits(i+1)<<4|bits(i+2)>>2, bits(i+2)<<6|bits(i+3))
	}
	return decoded[:size]
}
