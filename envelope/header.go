package envelope

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/internal/charset"
)

// A Header is the ordered fields of a message. Fields that nobody changes keep
// their exact bytes. Names match in any letter case.
//
// The zero Header is empty. A Header is a value: a change to a copy made by
// assignment never shows in the original. Each change therefore takes time
// proportional to the number of fields; make many at once with [NewHeader].
type Header struct {
	fields []Field // never written to once shared
}

// NewHeader returns a header of the given fields, leaving out any zero Field.
func NewHeader(fields ...Field) Header {
	return Header{slices.DeleteFunc(slices.Clone(fields), func(f Field) bool { return f.raw == "" })}
}

// ParseHeader reads what [Header.String] returns: well-formed fields with CRLF
// line ends, and no empty line. Files as applications write them are for the
// pickup and replay packages.
func ParseHeader(block string) (Header, error) {
	fields := make([]Field, 0, strings.Count(block, "\n"))
	for rest := block; rest != ""; {
		f, err := cutField(rest)
		if err != nil {
			return Header{}, fmt.Errorf("line %d: %w", 1+strings.Count(block[:len(block)-len(rest)], "\n"), err)
		}
		fields = append(fields, f)
		rest = rest[len(f.raw):]
	}
	return Header{fields}, nil
}

// Fields yields the fields in order, as they stood when it was called.
func (h *Header) Fields() iter.Seq[Field] { return slices.Values(h.fields) }

func (h *Header) index(name string) int {
	for i := range h.fields {
		if h.fields[i].Is(name) {
			return i
		}
	}
	return -1
}

// Has reports whether there is a field of that name, even an empty one.
func (h *Header) Has(name string) bool { return h.index(name) >= 0 }

// Get returns the [Field.Value] of the first field of that name, or "".
func (h *Header) Get(name string) string {
	if i := h.index(name); i >= 0 {
		return h.fields[i].Value()
	}
	return ""
}

// Text returns the [Field.Text] of the first field of that name, or "".
func (h *Header) Text(name string) string { return charset.DecodeHeader(h.Get(name)) }

// Values returns the [Field.Value] of every field of that name.
func (h *Header) Values(name string) []string {
	var values []string
	for _, f := range h.fields {
		if f.Is(name) {
			values = append(values, f.Value())
		}
	}
	return values
}

// Addresses returns the valid mailboxes in every field of that name.
// [ParseAddressList] also shows the invalid ones.
func (h *Header) Addresses(name string) []Address {
	var addresses []Address
	for _, value := range h.Values(name) {
		for entry := range ParseAddressList(value) {
			if entry.Address != "" {
				addresses = append(addresses, entry.Address)
			}
		}
	}
	return addresses
}

// Set leaves exactly one field of that name, where the first one stood or else
// at the end. It fails as [NewField] does, so a value cannot start another field.
func (h *Header) Set(name, value string) error {
	i := h.index(name)
	if i < 0 {
		return h.Add(name, value)
	}
	f, err := NewField(name, value)
	if err != nil {
		return err
	}
	fields := slices.DeleteFunc(slices.Clone(h.fields), func(f Field) bool { return f.Is(name) })
	h.fields = slices.Insert(fields, i, f)
	return nil
}

// SetText is like Set for a free-text field such as Subject. It takes any text,
// and encodes it (RFC 2047) unless it is plain ASCII.
func (h *Header) SetText(name, text string) error { return h.Set(name, charset.EncodeHeader(text)) }

// Add puts a field at the end. It fails as [NewField] does.
func (h *Header) Add(name, value string) error { return h.insert(len(h.fields), name, value) }

// Prepend puts a field at the top, where trace fields belong. It fails as
// [NewField] does.
func (h *Header) Prepend(name, value string) error { return h.insert(0, name, value) }

func (h *Header) insert(i int, name, value string) error {
	f, err := NewField(name, value)
	if err != nil {
		return err
	}
	h.fields = slices.Concat(h.fields[:i], []Field{f}, h.fields[i:])
	return nil
}

// Delete removes every field of that name.
func (h *Header) Delete(name string) { h.DeleteFunc(func(f Field) bool { return f.Is(name) }) }

// DeleteFunc removes every field for which unwanted is true.
func (h *Header) DeleteFunc(unwanted func(Field) bool) {
	if i := slices.IndexFunc(h.fields, unwanted); i >= 0 {
		h.fields = slices.Concat(h.fields[:i], slices.DeleteFunc(slices.Clone(h.fields[i+1:]), unwanted))
	}
}

// Size returns the length of [Header.String].
func (h *Header) Size() int {
	size := 0
	for _, f := range h.fields {
		size += len(f.raw)
	}
	return size
}

// String returns the fields as they go on the wire, without the empty line that
// follows them.
func (h *Header) String() string { return string(h.appendTo(make([]byte, 0, h.Size()))) }

func (h *Header) appendTo(out []byte) []byte {
	for _, f := range h.fields {
		out = append(out, f.raw...)
	}
	return out
}
