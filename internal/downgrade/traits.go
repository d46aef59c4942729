package downgrade

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

const maxLine = 998 // without the CRLF (RFC 5321, 4.5.3.1.6)

// traits are what a run of bytes has that some peer would refuse.
type traits uint8

const (
	nul traits = 1 << iota
	bareLineEnd
	longLine
	eightBit // in a header, only bytes that are not UTF-8
	utf8Text // only in a header
	openLine // the last line has no end
)

func headerTraits(header *envelope.Header) traits {
	var found traits
	for f := range header.Fields() {
		found |= fieldTraits(f.Raw())
	}
	return found
}

func fieldTraits(raw string) traits {
	var found traits
	switch {
	case charset.IsASCII(raw):
	case utf8.ValidString(raw):
		found = utf8Text
	default:
		found = eightBit
	}
	if strings.IndexByte(raw, 0) >= 0 {
		found |= nul
	}
	if len(raw) > maxLine {
		for line := range strings.SplitSeq(raw, "\r\n") {
			if len(line) > maxLine {
				found |= longLine
			}
		}
	}
	return found
}

func bodyTraits(body envelope.Body) (traits, error) {
	var s surveyor
	if _, err := body.WriteTo(&s); err != nil {
		return 0, err
	}
	if s.unpairedCRs > 0 {
		s.found |= bareLineEnd
	}
	if s.column > 0 {
		s.found |= openLine
	}
	if s.column > maxLine {
		s.found |= longLine
	}
	return s.found, nil
}

// A surveyor notes the traits of what is written to it.
type surveyor struct {
	found       traits
	column      int64
	unpairedCRs int64
	afterCR     bool
}

func (s *surveyor) Write(data []byte) (int, error) {
	if bytes.IndexByte(data, 0) >= 0 {
		s.found |= nul
	}
	if hasHighBit(data) {
		s.found |= eightBit
	}
	s.unpairedCRs += int64(bytes.Count(data, []byte("\r")))
	for rest := data; len(rest) > 0; {
		line, after, ended := bytes.Cut(rest, []byte("\n"))
		if s.column += int64(len(line)); len(line) > 0 {
			s.afterCR = line[len(line)-1] == '\r'
		}
		if rest = after; ended {
			s.endLine()
		}
	}
	return len(data), nil
}

func (s *surveyor) endLine() {
	if s.afterCR {
		s.unpairedCRs--
		s.column--
	} else {
		s.found |= bareLineEnd
	}
	if s.column > maxLine {
		s.found |= longLine
	}
	s.column, s.afterCR = 0, false
}

// hasHighBit takes eight bytes at a time, as every byte that is sent comes here.
func hasHighBit(data []byte) bool {
	var all uint64
	for ; len(data) >= 8; data = data[8:] {
		all |= binary.LittleEndian.Uint64(data)
	}
	return all&0x8080808080808080 != 0 || !charset.IsASCII(data)
}
