package filter

import (
	"archive/tar"
	"bufio"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// unpack inspects the files that f holds.
func (in *inspection) unpack(f file, p packing, extension string, depth int) *fault {
	switch {
	case p == notPacked:
		return nil
	case p == packedOpaque:
		return uninspectable(fmt.Sprintf("its format (%s) can hold other files, and is not one that is opened", extension))
	case depth >= in.config.MaxDepth:
		return uninspectable(fmt.Sprintf("archives are nested more than %d deep", in.config.MaxDepth))
	case p == packedTar:
		return in.tar(f.content, depth+1)
	case p == packedGzip:
		return in.gzip(f, depth+1)
	case p == packedBzip2:
		return in.member(innerNames(f.names), bzip2.NewReader(f.content), depth+1)
	}
	body, err := f.whole()
	if err != nil {
		return uninspectable(err)
	}
	if p == packedZip {
		return in.zip(body, depth+1)
	}
	return in.message(body, depth+1)
}

func (f file) whole() (envelope.Body, error) {
	if f.reopen != nil {
		return f.reopen()
	}
	data, err := io.ReadAll(f.content) // within the budget, as a member is metered
	return envelope.NewBody(data), err
}

// innerNames returns what a compressed file is called once it is unpacked.
func innerNames(names []string) (inner []string) {
	for _, name := range names {
		name = trimName(name)
		inner = append(inner, strings.TrimSuffix(name, path.Ext(name)))
	}
	return inner
}

func (in *inspection) gzip(f file, depth int) *fault {
	r, err := gzip.NewReader(f.content)
	if err != nil {
		return uninspectable(err)
	}
	names := innerNames(f.names)
	if r.Name != "" {
		names = append([]string{r.Name}, names...)
	}
	return in.member(names, r, depth)
}

func (in *inspection) tar(content io.Reader, depth int) (found *fault) {
	for r := tar.NewReader(content); !found.final(); {
		header, err := r.Next()
		if errors.Is(err, io.EOF) {
			return worse(found, onlyPadding(content))
		}
		if err != nil && !errors.Is(err, tar.ErrInsecurePath) {
			return worse(found, uninspectable(err))
		}
		names := []string{header.Name}
		if header.Typeflag == tar.TypeDir {
			names = nil
		}
		if found = worse(found, in.member(names, r, depth)); in.overBudget() != nil {
			break
		}
	}
	return found
}

// onlyPadding checks what follows the end of a tar file, where some programs read on.
func onlyPadding(rest io.Reader) *fault {
	for r := bufio.NewReader(rest); ; {
		switch b, err := r.ReadByte(); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return uninspectable(err)
		case b != 0:
			return uninspectable("data follows the end of the archive")
		}
	}
}

// message inspects a file that a reader opens as a message, though it is not declared one.
func (in *inspection) message(body envelope.Body, depth int) (found *fault) {
	wrapper := &envelope.Message{Body: body}
	if in.note(wrapper.Header.Set("Content-Type", "message/rfc822")) != nil {
		return nil
	}
	in.expanded += body.Size() // it is read once more at each depth
	root, err := agent.Parts(wrapper)
	if in.note(err) != nil {
		return nil
	}
	for part := range root.All() {
		in.members++
		if err := in.overBudget(); err != nil {
			return worse(found, uninspectable(err))
		}
		if found = worse(found, in.part(part, depth)); found.final() {
			break
		}
	}
	return found
}
