package filter

import (
	"archive/zip"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// From PKWARE's APPNOTE, 4.3 to 4.6.
const (
	zipLocalHeader   = "PK\x03\x04"
	zipCentralHeader = "PK\x01\x02"
	zipLocalSize     = 30
	zipEncrypted     = 1 << 0
	zipHasDescriptor = 1 << 3
	zipUnicodePath   = 0x7075
)

var errHiddenMembers = errors.New("the zip file holds more than its directory shows")

func (in *inspection) zip(body envelope.Body, depth int) (found *fault) {
	members, err := in.zipDirectory(body)
	if err != nil {
		return uninspectable(err)
	}
	// Programs that read a zip file from its start never see its directory. So the members
	// must fill the file, with no room for another between them, and both their names count.
	position := int64(0)
	for _, m := range members {
		names := append([]string{m.Name}, unicodePaths(m.Extra)...)
		local, next, err := m.checkLocal(body, position)
		if position = next; err != nil {
			found = worse(found, uninspectable(err))
		}
		if found = worse(found, in.zipMember(m.File, append(names, local...), depth)); found.final() || in.overBudget() != nil {
			return found
		}
	}
	if len(members) > 0 && signatureAt(body, position) != zipCentralHeader || len(members) == 0 && signatureAt(body, 0) != "PK\x05\x06" {
		found = worse(found, uninspectable(errHiddenMembers))
	}
	return found
}

func (in *inspection) zipMember(m *zip.File, names []string, depth int) *fault {
	if m.UncompressedSize64 == 0 && !slices.ContainsFunc(names, func(name string) bool { return !strings.HasSuffix(name, "/") }) {
		return in.member(nil, strings.NewReader(""), depth) // a directory, which may well be called example.com
	}
	// One that cannot be read may still have a blocked name.
	if m.Flags&zipEncrypted != 0 {
		return in.member(names, failingReader{errors.New("it is encrypted")}, depth)
	}
	content, err := m.Open()
	if err != nil {
		return in.member(names, failingReader{err}, depth)
	}
	defer func() { _ = content.Close() }() // it lets the next member use the inflater
	return in.member(names, content, depth)
}

type failingReader struct{ err error }

func (r failingReader) Read([]byte) (int, error) { return 0, r.err }

type zipMember struct {
	*zip.File
	start int64 // of its data
}

// zipDirectory returns the members in the order of their data.
func (in *inspection) zipDirectory(body envelope.Body) ([]zipMember, error) {
	const perMember, trailer = 512, 256 << 10
	// The whole directory is held in memory, so it is cut off before it can be counted.
	source := &rationedReader{r: body, left: trailer + perMember*int64(min(max(in.config.MaxMembers-in.members, 0), math.MaxInt32))}
	r, err := zip.NewReader(source, body.Size())
	if source.left < 0 {
		return nil, fmt.Errorf("the zip file's directory is too large for a limit of %d files", in.config.MaxMembers)
	}
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return nil, err
	}
	source.left = math.MaxInt64
	members := make([]zipMember, len(r.File))
	for i, f := range r.File {
		members[i].File = f
		members[i].start, _ = f.DataOffset() // checkLocal fails if this did
	}
	slices.SortStableFunc(members, func(a, b zipMember) int { return cmp.Compare(a.start, b.start) })
	return members, nil
}

type rationedReader struct {
	r    io.ReaderAt
	left int64
}

func (r *rationedReader) ReadAt(p []byte, offset int64) (int, error) {
	if r.left -= int64(len(p)); r.left < 0 {
		return 0, io.ErrUnexpectedEOF
	}
	return r.r.ReadAt(p, offset)
}

// checkLocal checks that the member's own header stands at position and agrees with the
// directory. It returns the names there, and where the next header should be.
func (m zipMember) checkLocal(body envelope.Body, position int64) (names []string, next int64, err error) {
	next = m.start + int64(min(m.CompressedSize64, uint64(body.Size())))
	if m.Flags&zipHasDescriptor != 0 {
		next = skipDescriptor(body, next)
	}
	if m.start-position > zipLocalSize+2*math.MaxUint16 {
		return nil, next, errHiddenMembers
	}
	header, err := body.Slice(position, max(m.start, position)).Bytes()
	if err != nil || len(header) < zipLocalSize || string(header[:4]) != zipLocalHeader {
		return nil, next, errHiddenMembers
	}
	le := binary.LittleEndian
	nameEnd := zipLocalSize + int(le.Uint16(header[26:]))
	size := le.Uint32(header[18:])
	sizeAgrees := uint64(size) == m.CompressedSize64 || size == math.MaxUint32 || size == 0 && m.Flags&zipHasDescriptor != 0
	if nameEnd+int(le.Uint16(header[28:])) != len(header) || le.Uint16(header[8:]) != m.Method || !sizeAgrees {
		return nil, next, errHiddenMembers
	}
	return append(unicodePaths(header[nameEnd:]), string(header[zipLocalSize:nameEnd])), next, nil
}

// skipDescriptor passes the sizes that follow a member's data, which have four forms.
func skipDescriptor(body envelope.Body, position int64) int64 {
	for _, size := range [...]int64{16, 24, 12, 20} {
		if s := signatureAt(body, position+size); s == zipLocalHeader || s == zipCentralHeader {
			return position + size
		}
	}
	return position
}

func signatureAt(body envelope.Body, position int64) string {
	signature, _ := body.Slice(position, position+4).Bytes() // the inspection notes a failure
	return string(signature)
}

// unicodePaths returns the names in extra fields, which some programs prefer.
func unicodePaths(extra []byte) (names []string) {
	const versionAndChecksum = 5
	for len(extra) >= 4 {
		id, end := binary.LittleEndian.Uint16(extra), min(4+int(binary.LittleEndian.Uint16(extra[2:])), len(extra))
		if id == zipUnicodePath && end > 4+versionAndChecksum {
			names = append(names, string(extra[4+versionAndChecksum:end]))
		}
		extra = extra[end:]
	}
	return names
}
