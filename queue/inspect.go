package queue

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// A Page chooses part of a list.
type Page struct {
	// After is the ID of the last entry on the page before, or empty for the first.
	After string
	// Limit is the most to return: by default 100, and never more than 10,000. A
	// shorter page is the last.
	Limit int
}

func (p Page) limit() int {
	if p.Limit <= 0 {
		return 100
	}
	return min(p.Limit, 10_000)
}

// matching yields the items that m chooses, oldest first.
func (q *Queue) matching(ctx context.Context, m *matcher, query *store.Query) iter.Seq2[*item, error] {
	return func(yield func(*item, error) bool) {
		for records, err := range q.pages(ctx, query) {
			if err != nil {
				yield(nil, err)
				return
			}
			for _, record := range records {
				if it := decode(store.Claim{Record: record}); m.matches(it) && !yield(it, nil) {
					return
				}
			}
		}
	}
}

// inspect calls use with the store held open.
func (q *Queue) inspect(f Filter, use func(*matcher) error) error {
	m, err := f.matcher()
	if err != nil {
		return err
	}
	if err := q.enter(); err != nil {
		return err
	}
	defer q.leave()
	return use(m)
}

// List returns one page of the entries that f chooses, in the order in which
// they were made. That is oldest first, unless an agent deferred some.
func (q *Queue) List(ctx context.Context, f Filter, page Page) (entries []Entry, err error) {
	err = q.inspect(f, func(m *matcher) error {
		query := m.query()
		var ok bool
		if query.After, ok = store.ParseID(page.After); !ok && page.After != "" {
			return fmt.Errorf("%w: %.80q is not the ID of an entry", ErrInvalidRequest, page.After)
		}
		for it, err := range q.matching(ctx, m, query) {
			if err != nil {
				return err
			}
			if entries = append(entries, q.entry(it, time.Now())); len(entries) == page.limit() {
				break
			}
		}
		return nil
	})
	return entries, err
}

// Show returns one entry and the header of its message, which is empty if the
// message is damaged.
func (q *Queue) Show(ctx context.Context, id string) (entry Entry, header envelope.Header, err error) {
	err = q.inspect(Filter{}, func(*matcher) error {
		storeID, ok := store.ParseID(id)
		if !ok {
			return ErrNotFound
		}
		record, err := q.store.Get(ctx, storeID)
		if err != nil {
			return err
		}
		it := decode(store.Claim{Record: record})
		entry = q.entry(it, time.Now())
		opened, err := q.open(ctx, it)
		if errors.Is(err, store.ErrDamaged) {
			return nil
		}
		if err == nil {
			header = opened.msg.Header
			opened.close()
		}
		return err
	})
	return entry, header, err
}
