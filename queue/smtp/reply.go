package smtp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

const (
	maxReplyLine = 4 << 10 // RFC 5321, 4.5.3.1.5 allows 512, which servers overstep
	maxReplySize = 64 << 10
	maxReplyText = 1000 // what is kept for a status or a trace
)

// A reply is what a server answered (RFC 5321, 4.2).
type reply struct {
	code  int
	lines string // without their codes, and joined by LF
}

// readReply needs a reader whose buffer is of maxReplyLine bytes.
func readReply(r *bufio.Reader) (reply, error) {
	var lines strings.Builder
	for code, size := 0, 0; ; lines.WriteByte('\n') {
		line, err := r.ReadSlice('\n')
		if size += len(line); size > maxReplySize || errors.Is(err, bufio.ErrBufferFull) {
			return reply{}, fmt.Errorf("a reply is over %d bytes, or a line of it over %d", maxReplySize, maxReplyLine)
		}
		if err != nil {
			return reply{}, err
		}
		line = bytes.TrimRight(line, "\r\n")
		lineCode := replyCode(line)
		if lineCode == 0 || code != 0 && lineCode/100 != code/100 {
			return reply{}, fmt.Errorf("malformed reply %.80q", line)
		}
		code = lineCode
		lines.Write(line[min(len(line), 4):])
		if len(line) == 3 || line[3] == ' ' {
			return reply{code, lines.String()}, nil
		}
	}
}

// replyCode returns the code that a line starts with, or 0.
func replyCode(line []byte) int {
	if len(line) < 3 || len(line) > 3 && line[3] != ' ' && line[3] != '-' {
		return 0
	}
	if code, _ := strconv.Atoi(string(line[:3])); code >= 200 && code <= 599 {
		return code
	}
	return 0
}

func (r reply) positive() bool { return r.code/100 == 2 }

// enhanced returns the code of RFC 2034, unless it contradicts the basic one.
func (r reply) enhanced() envelope.EnhancedCode {
	word := r.lines
	if end := strings.IndexAny(word, " \n"); end >= 0 {
		word = word[:end]
	}
	if code := envelope.EnhancedCode(word); code.Valid() && int(code[0]-'0') == r.code/100 {
		return code
	}
	return ""
}

// subject returns the middle number of the enhanced code, or "".
func (r reply) subject() string {
	_, rest, _ := strings.Cut(string(r.enhanced()), ".")
	subject, _, _ := strings.Cut(rest, ".")
	return subject
}

// text returns what follows the codes.
func (r reply) text() string {
	code := string(r.enhanced())
	return printable(strings.ReplaceAll(strings.TrimPrefix(r.lines, code), "\n"+code+" ", "\n"))
}

func (r reply) String() string { return strconv.Itoa(r.code) + " " + printable(r.lines) }

// printable makes a server's words one bounded line that is safe in a log or report.
func printable(text string) string {
	return strings.TrimSpace(charset.Truncate(strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text), maxReplyText))
}
