package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/durable"
	"github.com/mailroot/mailroot/internal/store"
)

func (s *Store) filesDir() string { return filepath.Join(s.dir, filesName) }

func (s *Store) filePath(id store.ID) string { return filepath.Join(s.filesDir(), id.String()) }

// prepareContents reads the small messages of a request, and writes the large
// ones to durable files, which it lists.
func (s *Store) prepareContents(ctx context.Context, r *request) (files []store.ID, err error) {
	isNewMail := len(r.stored) == 0
	for _, a := range r.change.Add {
		head := contentHead{inFile: a.Content.Size() > maxInlineSize, size: a.Content.Size()}
		if err := s.checkSpace(head, isNewMail, a.Interim); err != nil {
			return files, err
		}
		var value []byte
		if head.inFile {
			files, value = append(files, a.ID), make([]byte, contentHeadSize)
			head.checksum, err = s.writeFile(ctx, a)
		} else {
			value = make([]byte, contentHeadSize+head.size)
			_, err = io.ReadFull(a.Content.Open(), value[contentHeadSize:])
			head.checksum = crc32.Checksum(value[contentHeadSize:], castagnoli)
		}
		if err != nil {
			return files, err
		}
		head.put(value)
		r.contents = append(r.contents, value)
	}
	if len(files) > 0 {
		err = durable.SyncDir(s.filesDir())
	}
	return files, err
}

// writeFile writes through a draft, as an earlier try of the same change may
// have been applied after all, and then its file must stay whole.
func (s *Store) writeFile(ctx context.Context, a store.Addition) (checksum uint32, err error) {
	hash, draft := crc32.New(castagnoli), s.filePath(store.NewID())
	err = durable.Create(draft, 0o600, func(w io.Writer) error {
		_, err := a.Content.WriteTo(io.MultiWriter(contextWriter{ctx}, hash, w))
		return err
	})
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return 0, fmt.Errorf("%w: %w", store.ErrNoRoom, err)
	}
	if err != nil {
		return 0, err
	}
	if err = os.Rename(draft, s.filePath(a.ID)); err != nil {
		_ = os.Remove(draft) // if this fails, the next start sweeps it up
	}
	return hash.Sum32(), err
}

// A contextWriter stops a copy when its context ends.
type contextWriter struct{ ctx context.Context }

func (w contextWriter) Write(p []byte) (int, error) { return len(p), w.ctx.Err() }

// Content implements store.Store. It checks the whole message first, so that no
// part of a damaged one is ever sent.
func (s *Store) Content(_ context.Context, id store.ID) (store.Content, error) {
	var head contentHead
	var inline []byte
	err := s.view(func(b buckets) error {
		var ok bool
		head, inline, ok = decodeContent(b.in(contentBucket).Get(id[:]))
		inline = bytes.Clone(inline)
		if !ok {
			return missingContent(b, id)
		}
		return nil
	})
	switch {
	case err != nil:
		return store.Content{}, err
	case head.inFile:
		return s.openFile(id, head)
	case int64(len(inline)) != head.size || crc32.Checksum(inline, castagnoli) != head.checksum:
		return store.Content{}, fmt.Errorf("%w: its content fails its checksum", store.ErrDamaged)
	}
	return store.Content{Body: envelope.NewBody(inline), Close: func() {}}, nil
}

func missingContent(b buckets, id store.ID) error {
	if b.has(id) {
		return fmt.Errorf("%w: its content is missing", store.ErrDamaged)
	}
	return store.ErrNotFound
}

func (s *Store) openFile(id store.ID, head contentHead) (store.Content, error) {
	file, err := os.Open(s.filePath(id))
	if errors.Is(err, fs.ErrNotExist) {
		err = s.view(func(b buckets) error { return missingContent(b, id) })
	}
	if err != nil {
		return store.Content{}, err
	}
	content := store.Content{Body: envelope.NewBodyAt(file, head.size), Close: func() { _ = file.Close() }}
	hash := crc32.New(castagnoli)
	_, err = content.Body.WriteTo(hash)
	if errors.Is(err, io.ErrUnexpectedEOF) || err == nil && hash.Sum32() != head.checksum {
		err = fmt.Errorf("%w: %s fails its checksum", store.ErrDamaged, file.Name())
	}
	if err != nil {
		content.Close()
		return store.Content{}, err
	}
	return content, nil
}

// removeUnnamed removes those of the files that no record names.
func (s *Store) removeUnnamed(files []store.ID) {
	if len(files) == 0 {
		return
	}
	_ = s.view(func(b buckets) error { // what is missed now, the next start sweeps up
		for _, id := range files {
			if !b.has(id) {
				_ = os.Remove(s.filePath(id))
			}
		}
		return nil
	})
}

// sweepFiles removes the files that a crash left without a record. Those newer
// than opened are this process's own, and may be on their way into a commit.
func (s *Store) sweepFiles(opened store.ID) {
	dir, err := os.Open(s.filesDir())
	if err != nil {
		return
	}
	defer func() { _ = dir.Close() }()
	for err == nil {
		var names []string
		var files []store.ID
		names, err = dir.Readdirnames(256)
		for _, name := range names {
			if id, ok := store.ParseID(name); ok && id.Compare(opened) < 0 {
				files = append(files, id)
			}
		}
		s.removeUnnamed(files)
		select {
		case <-s.closing:
			return
		default:
		}
	}
}
