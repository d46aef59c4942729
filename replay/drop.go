package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/durable"
)

const draftSuffix = ".mailroot-draft"

// A DropDirectory is a transport that saves each message as [Write] does, for
// another program to collect. A file appears whole, under a new name that ends in
// .eml and sorts by time, and is on disk before Send returns. Until then its name
// starts with a dot.
//
// It must not be changed or copied once it is in use.
type DropDirectory struct {
	// Dir is the directory. It is created whenever it is missing.
	Dir string
	// Quota limits the total size in bytes of the files in Dir. At the limit Send
	// fails temporarily, until some are collected. Zero or negative means no limit.
	// What other programs add counts within a minute.
	Quota int64
	// Perm is the permission of each file, before the umask. The default, 0o600,
	// shuts out a collector that runs as another user; the files name blind
	// recipients. A new Dir is open to whoever may read them.
	Perm fs.FileMode

	usage usage
	sync  sharedSync
}

// Send implements [envelope.Transport]. A full quota, and any failure of the
// directory or its disk, wraps [envelope.ErrUnavailable].
func (d *DropDirectory) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	if d.Dir == "" {
		return fmt.Errorf("%w: DropDirectory.Dir is not set", envelope.ErrUnavailable)
	}
	file, err := encode(env, msg)
	if err != nil {
		return d.sendValid(ctx, env, msg, err)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	name, err := d.save(ctx, file)
	if err != nil {
		return fmt.Errorf("drop directory %s: %w", d.Dir, err)
	}
	envelope.TraceDelivery(ctx, envelope.Delivery{Remote: d.Dir, Reply: "Saved as " + name})
	return nil
}

// sendValid keeps a recipient that cannot be written from failing the others.
func (d *DropDirectory) sendValid(ctx context.Context, env *envelope.Envelope, msg *envelope.Message, refusal error) error {
	if env == nil {
		return refusal
	}
	outcomes := make(envelope.RecipientErrors, len(env.Recipients))
	var valid []envelope.Recipient
	for i, r := range env.Recipients {
		if _, outcomes[i] = appendReceiver(nil, &r); outcomes[i] == nil {
			valid = append(valid, r)
		}
	}
	if len(valid) == 0 || len(valid) == len(outcomes) {
		return refusal
	}
	err := d.Send(ctx, env.WithRecipients(valid...), msg)
	if errors.Is(err, envelope.ErrUnavailable) {
		return err
	}
	for i := range outcomes {
		outcomes[i] = cmp.Or(outcomes[i], err)
	}
	return outcomes
}

func (d *DropDirectory) save(ctx context.Context, file envelope.Body) (name string, err error) {
	id, err := uuid.NewV7()
	if err != nil {
		return "", err
	}
	name = id.String() + ".eml"
	if err := d.usage.reserve(d.Dir, d.Quota, file.Size()); err != nil {
		return "", err
	}
	draft := filepath.Join(d.Dir, "."+id.String()+draftSuffix)
	err = d.publish(ctx, draft, filepath.Join(d.Dir, name), file)
	d.usage.settle(file.Size(), err == nil)
	return name, err
}

func (d *DropDirectory) publish(ctx context.Context, draft, path string, file envelope.Body) error {
	var messageErr error // not the directory's fault
	write := func(w io.Writer) error {
		out := &draftWriter{ctx: ctx, w: w}
		_, err := file.WriteTo(out)
		if !out.failed {
			messageErr = err
		}
		return err
	}
	perm := cmp.Or(d.Perm.Perm(), 0o600)
	// The data is synced before the rename, or a crash could leave the name on an empty file.
	err := durable.Create(draft, perm, write)
	if errors.Is(err, fs.ErrNotExist) && messageErr == nil {
		if err = durable.MkdirAll(d.Dir, 0o700|perm|perm&0o044>>2); err == nil {
			err = durable.Create(draft, perm, write)
		}
	}
	if err == nil {
		if err = durable.Rename(draft, path); err != nil {
			removeDraft(draft)
		}
	}
	if err == nil {
		err = d.sync.wait(d.Dir) // if this fails the file stays: a duplicate is better than a loss
	}
	if err != nil && messageErr == nil {
		return fmt.Errorf("%w: %w", envelope.ErrUnavailable, err)
	}
	return err
}

// A draftWriter stops when its context ends, and notes whether a write failed.
type draftWriter struct {
	ctx    context.Context
	w      io.Writer
	failed bool
}

func (d *draftWriter) Write(p []byte) (int, error) {
	if err := d.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := d.w.Write(p)
	d.failed = err != nil
	return n, err
}

// A sharedSync lets one sync of a directory serve all who were waiting when it began.
type sharedSync struct {
	begun     atomic.Uint64
	mu        sync.Mutex
	succeeded uint64 // the number of the last that did
}

// wait returns once a sync that began after the call has succeeded.
func (s *sharedSync) wait(dir string) error {
	before := s.begun.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.succeeded > before {
		return nil
	}
	number := s.begun.Add(1)
	err := durable.SyncDir(dir)
	if err == nil {
		s.succeeded = number
	}
	return err
}
