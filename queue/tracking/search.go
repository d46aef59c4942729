package tracking

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

const (
	defaultLimit = 100
	maxLimit     = 10_000
	// maxResult bounds the memory of one search, counted in bytes of log.
	maxResult = 64 << 20
	// maxGenerations is how many references are followed from a message that matched.
	maxGenerations = 16
	// maxNeedles is where looking for each ID costs more than splitting every line.
	maxNeedles = 6
)

// A Query chooses messages.
type Query struct {
	// Text is an address ("<>" for the null sender), a Message-Id with or without
	// its brackets, a file's name or path, or an envelope or queue ID. If no message
	// has it as one of those, it is looked for within subjects and addresses. Letter
	// case does not matter, and the empty text chooses every message.
	Text string
	// Since and Until choose messages with a matching event at or after Since, and
	// before Until. Either may be zero. Their histories are not cut to that range.
	Since, Until time.Time
	// Limit is the most messages to choose, the latest first: by default 100, and
	// never more than 10,000. Their reports, copies and originals do not count.
	Limit int
}

// Search returns all the events of the messages that q chooses in the log in dir,
// oldest first. With them come the events of their reports and copies, and of the
// messages that they report on or were made from. The log may be written meanwhile.
//
// Events come back as they were logged: times in milliseconds, long text cut, and
// characters that do not print spelt out, such as \x1b. Search fails rather than
// return more than 64 MiB of the log.
func Search(ctx context.Context, dir string, q Query) ([]envelope.Event, error) {
	files, err := listFiles(dir, trackingPrefix)
	s := &search{Query: q, files: files, followed: map[string]bool{}}
	if s.Limit = min(q.Limit, maxLimit); q.Limit <= 0 {
		s.Limit = defaultLimit
	}
	if err == nil {
		err = s.run(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("search the tracking log: %w", err)
	}
	return s.events, nil
}

type search struct {
	Query
	scanner
	files    []logFile
	followed map[string]bool
	events   []envelope.Event
	size     int
}

// A hit is a message that matched, or else a lone event of something that never
// got an ID, such as a file that could not be parsed.
type hit struct {
	id   string
	lone *envelope.Event
}

func (s *search) run(ctx context.Context) error {
	t := newTerm(strings.TrimSpace(s.Text))
	hits, err := s.choose(ctx, t.sieve(), t.names)
	if err == nil && len(hits) == 0 && !t.nullSender {
		hits, err = s.choose(ctx, t.sieve(), t.occursIn)
	}
	ids := map[string]bool{}
	for _, h := range slices.Backward(hits) {
		if h.lone != nil {
			s.events = append(s.events, *h.lone)
		} else {
			ids[h.id] = true
		}
	}
	for generation := 0; err == nil && len(ids) > 0 && generation <= maxGenerations; generation++ {
		ids, err = s.follow(ctx, ids)
	}
	slices.SortStableFunc(s.events, func(a, b envelope.Event) int { return a.Time.Compare(b.Time) })
	return err
}

// choose returns the latest messages that match, latest first.
func (s *search) choose(ctx context.Context, sv sieve, matches func(row) bool) (hits []hit, err error) {
	for _, file := range slices.Backward(s.files) {
		const clockSlack = time.Hour // a file server stamps files by its own clock
		if file.modified.Add(clockSlack).Before(s.Since) {
			continue
		}
		var found []hit
		err := s.scan(ctx, file, sv, func(r row) {
			if !s.inRange(r) || !matches(r) {
				return
			}
			if len(r[colID]) > 0 {
				found = append(found, hit{id: string(r[colID])})
			} else if e, ok := r.event(); ok {
				found = append(found, hit{lone: &e})
			}
			if len(found) == 4*maxLimit {
				found = s.addLatest(nil, found)
				slices.Reverse(found)
			}
		})
		if hits = s.addLatest(hits, found); err != nil || len(hits) == s.Limit {
			return hits, err
		}
	}
	return hits, nil
}

// addLatest adds to hits from the end of found, up to the limit and without repeats.
func (s *search) addLatest(hits, found []hit) []hit {
	seen := map[hit]bool{}
	for _, h := range hits {
		seen[h] = true
	}
	for _, h := range slices.Backward(found) {
		if len(hits) < s.Limit && !seen[h] {
			hits, seen[h] = append(hits, h), true
		}
	}
	return hits
}

func (s *search) inRange(r row) bool {
	if s.Since.IsZero() && s.Until.IsZero() {
		return true
	}
	at, err := r.time()
	return err == nil && !at.Before(s.Since.Truncate(time.Millisecond)) && (s.Until.IsZero() || at.Before(s.Until))
}

// follow gathers the events of the messages with the given IDs, which are cells
// as they stand in the log, and returns the IDs of their next of kin.
func (s *search) follow(ctx context.Context, ids map[string]bool) (kin map[string]bool, err error) {
	maps.Copy(s.followed, ids)
	var sv sieve
	if len(ids) <= maxNeedles {
		for id := range ids {
			sv.needles = append(sv.needles, []byte(id))
		}
	}
	kin = map[string]bool{}
	visit := func(r row) {
		var relative []byte
		switch {
		case s.size > maxResult:
		case ids[string(r[colID])]:
			relative = r[colReference]
			s.keep(r)
		case ids[string(r[colReference])]:
			relative = r[colID]
			s.size += len(relative)
		}
		if len(relative) > 0 && !s.followed[string(relative)] {
			kin[string(relative)] = true
		}
	}
	for _, file := range s.files {
		if err := s.scan(ctx, file, sv, visit); err != nil {
			return nil, err
		}
		if s.size > maxResult {
			return nil, fmt.Errorf("the histories come to more than %d MiB: lower the limit", maxResult>>20)
		}
	}
	return kin, nil
}

func (s *search) keep(r row) {
	if e, ok := r.event(); ok {
		s.events = append(s.events, e)
	}
	for _, cell := range r {
		s.size += len(cell) + 1
	}
}
