// Package msgfile reads a message file in any of the forms in which programs
// and people write one, and applies the rules that Pickup and Replay share.
//
// A parser calls [Read] or [ReadAt], builds the envelope from [File.Lines] and
// [File.Fields], and calls [File.Finish].
package msgfile

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/plaintext"
)

const (
	smallFile = 64 << 10 // read whole, in one call
	// maxReturned is the largest file over its size limit that is still read to its
	// end, so that a report can attach it.
	maxReturned = 10 << 20
	maxWarnings = 10

	outlookMagic = "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
)

// A File is a message file whose header has been read.
type File struct {
	Settings
	// Envelope is for the parser to fill in.
	Envelope *envelope.Envelope
	// Lines are the envelope lines at the top.
	Lines []Line
	// Strays are X-Receiver fields that stand too late to be envelope lines.
	Strays []Line
	// Fields are all the other fields.
	Fields []envelope.Field
	// Export is set for a file that mailroot wrote.
	Export bool
	// Verbatim is for the parser to set if it believes that. The recipients and the
	// body then stand as they are, unless the file has visibly been converted since.
	Verbatim bool

	name     string
	warn     func(string)
	warnings int

	encoding   plaintext.Encoding
	head       head
	header     envelope.Header // as it was written
	body       plaintext.Text
	size       int64 // as far as is known yet
	partial    bool  // the file is too large, and only its start was read
	recipients recipientSet
}

// Read reads a file into memory, stopping soon after its size limit.
func Read(r io.Reader, s Settings) (*File, error) {
	f, err := newFile(r, s)
	if err != nil {
		return nil, err
	}
	data, whole, err := readAll(r, f.MaxMessageSize)
	if err != nil {
		return nil, f.readError(err)
	}
	f.partial = !whole
	return f, f.open(plaintext.InMemory(data), data)
}

// ReadAt reads a file's header, and leaves a large body where it is.
func ReadAt(r io.ReaderAt, size int64, s Settings) (*File, error) {
	f, err := newFile(r, s)
	if err != nil {
		return nil, err
	}
	if size < 0 {
		return nil, f.readError(fmt.Errorf("the size %d is negative", size))
	}
	text, length := plaintext.Of(envelope.NewBodyAt(r, size)), int64(max(plaintext.DetectSize, len(outlookMagic)))
	if size <= smallFile {
		length = size
	}
	start, err := text.Prefix(length)
	if err != nil {
		return nil, f.readError(err)
	}
	if size <= smallFile {
		text = plaintext.InMemory(start)
	}
	return f, f.open(text, start)
}

func newFile(source any, s Settings) (*File, error) {
	f := &File{Settings: s, Envelope: &envelope.Envelope{}}
	if named, ok := source.(interface{ Name() string }); ok {
		f.name = named.Name()
	}
	if listener, ok := source.(interface{ Warn(text string) }); ok {
		f.warn = listener.Warn
	}
	return f, f.complete()
}

// readAll reads somewhat past the limit, so that a file just over a small one
// can still be returned to its sender.
func readAll(r io.Reader, limit int64) (data []byte, whole bool, err error) {
	capacity := int64(8 << 10)
	if sized, ok := r.(interface{ Len() int }); ok {
		capacity = min(int64(max(sized.Len(), 0)), limit) + 1
	}
	data = make([]byte, 0, capacity)
	for {
		room := limit*plaintext.Detect(data).Width + smallFile - int64(len(data))
		if room <= 0 {
			return data, false, nil
		}
		if len(data) == cap(data) {
			data = slices.Grow(data, int(min(int64(len(data)), room)))
		}
		n, err := r.Read(data[len(data):][:min(int64(cap(data)-len(data)), room)])
		if data = data[:len(data)+n]; err == io.EOF {
			return data, true, nil
		} else if err != nil {
			return nil, false, err
		}
	}
}

// open parts the header from the body. The text begins with start.
func (f *File) open(text plaintext.Text, start []byte) error {
	if bytes.HasPrefix(start, []byte(outlookMagic)) {
		return f.Refuse(0, "", Malformed("This is an Outlook .msg file, not a MIME message: renaming does not convert it, so export it as .eml"))
	}
	f.encoding = plaintext.Detect(start)
	if f.size = text.Size() / f.encoding.Width; f.size > max(f.MaxMessageSize, maxReturned) {
		f.partial = true
		text = text.Cut(0, int64(f.headWindow())*f.encoding.Width)
	}
	text, err := f.encoding.Decode(text)
	if err != nil {
		return f.readError(err)
	}
	if err := f.readHead(text); err != nil {
		return err
	}
	f.body = text.Cut(int64(f.head.end), text.Size())
	if f.header, err = envelope.ParseHeader(f.head.text); err != nil {
		return f.Refuse(0, "", Malformed(err.Error()))
	}
	return f.sortFields()
}

func (f *File) readError(err error) error {
	return fmt.Errorf("read %s: %w", cmp.Or(f.name, "message file"), err)
}

// Malformed is the status of a file that breaks a rule of its format.
func Malformed(text string) *envelope.Status {
	return &envelope.Status{Code: 554, Enhanced: "5.6.0", Text: text}
}

// BadSender is the status of a file that has no usable sender.
func BadSender(text string) *envelope.Status {
	return &envelope.Status{Code: 550, Enhanced: "5.1.7", Text: text}
}

// Refuse returns the error that makes the file badmail.
func (f *File) Refuse(line int, field string, status *envelope.Status) *envelope.Refusal {
	return &envelope.Refusal{Status: status, File: f.name, Line: line, Field: field, Sender: f.Envelope.Sender}
}

// LineOf returns the number of the line where the first field of that name
// starts, or 0.
func (f *File) LineOf(name string) int {
	line := f.head.firstLine
	for field := range f.header.Fields() {
		if field.Is(name) {
			return line
		}
		line += strings.Count(field.Raw(), "\n")
	}
	return 0
}

// Warn tells of something that the file's writer should mend. Line may be 0.
func (f *File) Warn(line int, text string) {
	if f.warnings++; f.warnings <= maxWarnings {
		f.tell(line, text)
	}
}

func (f *File) tell(line int, text string) {
	if line > 0 {
		text = fmt.Sprintf("line %d: %s", line, text)
	}
	switch {
	case f.warn != nil && f.name != "":
		f.warn(f.name + ": " + text)
	case f.warn != nil:
		f.warn(text)
	case f.Logger != nil:
		f.Logger.Warn("message file needs mending", "file", f.name, "warning", text)
	}
}
