package filter

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// A fault is why a file may not pass.
type fault struct {
	uninspectable bool
	path          []string // the file, and then those around it
	problem       string
}

func blockedBy(what, entry string) *fault {
	return &fault{problem: fmt.Sprintf("%s is blocked by %q", what, entry)}
}

func uninspectable(cause any) *fault {
	return &fault{uninspectable: true, problem: fmt.Sprintf("it cannot be inspected: %v", cause)}
}

// in notes the file that f, which may be nil, was found in.
func (f *fault) in(names []string) *fault {
	if f != nil && len(names) > 0 {
		f.path = append(f.path, fmt.Sprintf("%.100q", names[0]))
	}
	return f
}

func (f *fault) String() string {
	return cmp.Or(strings.Join(f.path, " in "), "a part with no name") + ": " + f.problem
}

// worse returns the fault that counts. Blocked outranks uninspectable, which the host may
// treat more mildly.
func worse(first, second *fault) *fault {
	if first == nil || first.uninspectable && second != nil && !second.uninspectable {
		return second
	}
	return first
}

func (f *fault) final() bool { return f != nil && !f.uninspectable }

// An inspection looks into one message, within one budget.
type inspection struct {
	ctx     context.Context
	config  *AttachmentConfig
	blocked *fileList

	members   int
	expanded  int64
	encrypted bool  // encrypted content was allowed
	err       error // the message could not be read, which is not its fault
}

// A file is a part's content, or a member of an archive.
type file struct {
	names     []string
	readings  readings // of the names
	mediaType string
	content   io.Reader
	// reopen gives the content again for random access. If it is nil, content is read
	// into memory for that.
	reopen func() (envelope.Body, error)
}

// part inspects p, but not its children.
func (in *inspection) part(p *agent.Part, depth int) *fault {
	if in.stopped() {
		return nil
	}
	f := file{names: p.Filenames(), mediaType: p.MediaType()}
	if f.readings = readNames(f.names); f.readings.haveExtension(".com") && in.isForwarded(p) {
		f.readings = slices.DeleteFunc(f.readings, func(name string) bool { return strings.HasSuffix(name, ".com") })
	}
	found := in.labels(f)
	if found == nil && len(p.Children()) == 0 && !strings.HasPrefix(f.mediaType, "multipart/") {
		f.content, f.reopen = watchedReader{in, p.Open()}, func() (envelope.Body, error) { return in.watchedContent(p) }
		if found = in.content(f, depth); !found.final() && f.mediaType == "text/plain" {
			found = worse(found, in.uuencoded(watchedReader{in, p.Open()}, depth))
		}
	}
	if err := p.Err(); err != nil {
		found = worse(found, uninspectable(err))
	}
	if found == nil && isEncrypted(p) {
		if !in.config.AllowEncrypted {
			return uninspectable("it is encrypted, or sealed by S/MIME").in(f.names)
		}
		in.encrypted = true
	}
	return found.in(f.names)
}

// isForwarded reports whether p is a message, and not a program too. Mailers name those
// after their subject, which often ends in a domain.
func (in *inspection) isForwarded(p *agent.Part) bool {
	if !strings.HasPrefix(p.MediaType(), "message/") || len(p.Children()) == 0 {
		return false
	}
	start, _ := io.ReadAll(io.LimitReader(watchedReader{in, p.Open()}, 2)) // the inspection notes a failure
	return string(start) != "MZ" && string(start) != "ZM"
}

func isEncrypted(p *agent.Part) bool {
	switch p.MediaType() {
	case "multipart/encrypted", "application/pkcs7-mime", "application/x-pkcs7-mime":
		return true
	}
	return readNames(p.Filenames()).haveExtension(".p7m", ".rpmsg") // RFC 8551, 3.10
}

func (in *inspection) labels(f file) *fault {
	if entry, ok := in.blocked.matchName(f.readings); ok {
		return blockedBy("its name", entry)
	}
	if entry, ok := in.blocked.matchType(f.mediaType); ok {
		return blockedBy("its type", entry)
	}
	return nil
}

// member inspects a file in an archive, and reads it to its end, where a wrong size or
// checksum shows.
func (in *inspection) member(names []string, content io.Reader, depth int) *fault {
	if in.members++; in.members > in.config.MaxMembers {
		return uninspectable(in.overBudget())
	}
	f := file{names: names, readings: readNames(names), content: &meteredReader{in, content}}
	found := in.labels(f)
	if found == nil {
		found = in.content(f, depth)
	}
	if found == nil {
		if _, err := io.Copy(io.Discard, f.content); err != nil {
			found = uninspectable(err)
		}
	}
	return found.in(names)
}

// content inspects what a file is, and what it holds.
func (in *inspection) content(f file, depth int) *fault {
	head, err := io.ReadAll(io.LimitReader(f.content, headSize))
	if len(head) == 0 && err == nil {
		return nil
	}
	shown := sniff(head)
	for _, format := range shown {
		if found := in.format(format, f); found != nil {
			return found
		}
	}
	if err != nil {
		return uninspectable(err)
	}
	f.content = io.MultiReader(bytes.NewReader(head), f.content)
	packed := slices.DeleteFunc(shown, func(f format) bool { return f.packing == notPacked })
	switch len(packed) {
	case 0:
		packing, extension := claimedPacking(f.readings, f.mediaType, head)
		return in.unpack(f, packing, extension, depth)
	case 1:
		return in.unpack(f, packed[0].packing, packed[0].extension, depth)
	}
	// Programs would not agree on which it is.
	return worse(in.unpack(f, packed[0].packing, packed[0].extension, depth), uninspectable("it is two kinds of archive at once"))
}

// format compares what a file's bytes show with the lists.
func (in *inspection) format(shown format, f file) *fault {
	if shown.packing == packedZip && isDocument(f.readings) {
		return nil
	}
	what := fmt.Sprintf("its content (%s)", shown.extension)
	if entry, ok := in.blocked.names["*."+shown.extension]; ok {
		return blockedBy(what, entry)
	}
	for mediaType := range strings.FieldsSeq(shown.types) {
		if entry, ok := in.blocked.matchType(mediaType); ok {
			return blockedBy(what, entry)
		}
	}
	return nil
}

// isDocument reports whether a zip file opens in an office program. A ban on zip files is
// not meant for those, though their members are inspected all the same.
func isDocument(names readings) bool {
	other := func(name string) bool {
		return !readings{name}.haveExtension(".docx", ".docm", ".dotx", ".xlsx", ".xlsm", ".xlsb", ".xltx", ".pptx", ".pptm",
			".ppsx", ".potx", ".vsdx", ".odt", ".ods", ".odp", ".odg", ".epub", ".pages", ".numbers", ".key")
	}
	return len(names) > 0 && !slices.ContainsFunc(names, other)
}
