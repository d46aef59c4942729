package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/mailroot/mailroot/internal/durable"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/replay"
)

// Export writes each entry that f chooses to dir as ID.eml, which a Replay
// directory takes back whole. The entries stay queued, so suspend them first if
// they must not go out twice.
//
// A damaged entry is skipped. If only its envelope is lost, its message is saved
// as ID.damaged.
func (q *Queue) Export(ctx context.Context, f Filter, dir string) (Result, error) {
	const writers = 16 // their syncs overlap
	var exported, damaged atomic.Int64
	err := q.inspect(f, func(m *matcher) error {
		if !f.DryRun {
			if err := durable.MkdirAll(dir, 0o700); err != nil {
				return err
			}
		}
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(writers)
		for it, err := range q.matching(ctx, m, m.query()) {
			group.Go(func() error {
				if err == nil && !f.DryRun {
					err = q.export(ctx, it, dir)
				}
				switch {
				case err == nil:
					exported.Add(1)
				case errors.Is(err, store.ErrDamaged):
					damaged.Add(1)
				case !errors.Is(err, store.ErrNotFound): // it may just have been delivered
					return fmt.Errorf("export: %w", err)
				}
				return nil
			})
		}
		return group.Wait()
	})
	return Result{Changed: int(exported.Load()), Skipped: int(damaged.Load())}, err
}

func (q *Queue) export(ctx context.Context, it *item, dir string) error {
	if it.undecodable {
		return q.salvage(ctx, it, dir)
	}
	opened, err := q.open(ctx, it)
	if err != nil {
		return err
	}
	defer opened.close()
	return writeFile(dir, it.ID.String()+".eml", func(w io.Writer) error { return replay.Write(w, it.env, opened.msg) })
}

// salvage returns store.ErrDamaged when it succeeds.
func (q *Queue) salvage(ctx context.Context, it *item, dir string) error {
	content, err := q.store.Content(ctx, it.ID)
	if err != nil {
		return err
	}
	defer content.Close()
	err = writeFile(dir, it.ID.String()+".damaged", func(w io.Writer) error {
		_, err := content.Body.WriteTo(w)
		return err
	})
	return cmp.Or(err, store.ErrDamaged)
}
