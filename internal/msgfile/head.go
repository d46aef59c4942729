package msgfile

import (
	"bytes"
	"fmt"
	"io"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/plaintext"
)

// A head is what stands before the body.
type head struct {
	text      string // the fields, with CRLF line ends
	firstLine int    // the number of the line where they start
	end       int    // where the body starts in the file
	oddEnds   bool
}

// headWindow is how much of a file is searched for the end of its header. It
// leaves room for CR CR LF.
func (f *File) headWindow() int { return f.maxHead()/2*3 + 1<<10 }

func (f *File) maxHead() int { return max(f.MaxHeaderSize, hardHeaderSize) }

// readHead searches ever more of the text, so the time stays linear.
func (f *File) readHead(text plaintext.Text) error {
	window := int64(f.headWindow())
	for size := int64(smallFile); ; size = min(size*4, window) {
		data, err := text.Prefix(size)
		if err != nil {
			return f.readError(err)
		}
		s := headScanner{lines: plaintext.Finder{Data: data}, more: f.partial || size < text.Size()}
		result := s.scan()
		if result == needsMore && size < min(window, text.Size()) {
			continue
		}
		if result != found && s.doubt != nil && !s.blind {
			s, result = *s.doubt, found
		}
		if result != found {
			return f.refuseHead(&s, result, size >= window)
		}
		if f.head = s.head(); len(f.head.text) > f.maxHead() {
			return f.Refuse(0, "", f.headerTooLarge())
		}
		return nil
	}
}

func (f *File) refuseHead(s *headScanner, result outcome, windowFull bool) error {
	switch {
	case result == malformed:
		// The line is not quoted, as it may be the rest of a Bcc or a password.
		return f.Refuse(s.number, "", Malformed("This line is neither a header field nor a continuation: "+
			"start a continuation with a space, and put an empty line before the body"))
	case result == needsMore && !windowFull && f.size > f.MaxMessageSize:
		return f.Refuse(0, "", f.messageTooLarge())
	case result == needsMore || s.end-s.first > f.maxHead():
		return f.Refuse(0, "", f.headerTooLarge())
	}
	status := Malformed("The file ends inside its header: an empty line must follow the last field")
	status.Err = io.ErrUnexpectedEOF
	if len(bytes.Trim(s.lines.Data, byteOrderMark+" \t\r\n")) == 0 {
		status.Text, s.number = "The file is empty", 0
	}
	return f.Refuse(s.number, "", status)
}

func (f *File) headerTooLarge() *envelope.Status {
	return tooLarge("header", int64(f.MaxHeaderSize), "MaxHeaderSize")
}

func (f *File) messageTooLarge() *envelope.Status {
	return tooLarge("message", f.MaxMessageSize, "MaxMessageSize")
}

func tooLarge(what string, limit int64, setting string) *envelope.Status {
	size := fmt.Sprintf("%d bytes", limit)
	if limit%(1<<20) == 0 {
		size += fmt.Sprintf(", or %d MiB", limit>>20)
	} else if limit%(1<<10) == 0 {
		size += fmt.Sprintf(", or %d KiB", limit>>10)
	}
	return &envelope.Status{Code: 552, Enhanced: "5.3.4",
		Text: fmt.Sprintf("The %s is over the size limit of %s: make it smaller or raise %s", what, size, setting)}
}
