package intake

import (
	"context"
	"errors"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
)

// What a stage makes of a message may be as large as its file, so the files in
// flight are limited in bytes as well as in number. One file counts for a quarter
// at most, which leaves room for others beside the largest.
const maxLoad, maxWeight = 32 << 20, 8 << 20

func weight(size int64) int64 { return min(size, maxWeight) }

// dispatch starts attempts, oldest file first, and returns when to call it again.
// The zero time means when something else has happened.
func (s *session) dispatch(ctx context.Context) time.Time {
	const batch = 64 // so that news is not left unread for long
	for range batch {
		if len(s.ready) == 0 || s.running >= s.Concurrency || s.pause.probing || ctx.Err() != nil {
			return time.Time{}
		}
		c, now := s.ready[0], time.Now()
		switch {
		case now.Before(s.pause.until):
			return s.pause.until
		case now.Before(s.throttle.until):
			return s.throttle.until
		case s.load+weight(c.stamp.Size) > maxLoad:
			return time.Time{}
		}
		s.take(c, now)
	}
	return time.Now()
}

// take starts an attempt on c, or puts it where it must wait.
func (s *session) take(c *candidate, now time.Time) {
	file, err := s.dir.Open(c.name)
	if err != nil {
		s.obstructed(c, err, now)
		return
	}
	if !s.mayTake(c, file, now) {
		file.Close()
		return
	}
	s.drop(c)
	s.start(&attempt{
		Config: &s.Config, dir: s.dir, file: file, candidate: c,
		inode: file.Info().Inode, weight: weight(c.stamp.Size),
		lastChance: c.quiet(now, s.dir.Remote()) >= unfinishedAge,
	})
}

func (s *session) mayTake(c *candidate, file *claim.File, now time.Time) bool {
	info := file.Info()
	if s.attempted[info.Inode] { // the same file, or a hard link to it
		s.behind[info.Inode] = append(s.behind[info.Inode], c)
		s.waiting.join(c, now.Add(s.PollInterval))
		return false
	}
	writers := file.Writers()
	if writers == claim.SomeWriters {
		s.obstructed(c, claim.ErrBusy, now)
		return false
	}
	c.blind = writers == claim.UnknownWriters
	if c.observe(info.Stamp, now); !s.settled(c, now) {
		return false
	}
	err := file.Lock()
	if err == nil && c.obstacle != "" {
		err = file.Adopt() // spares parsing, at every poll, a file that cannot be renamed
	}
	if err != nil {
		s.obstructed(c, err, now)
		return false
	}
	return s.throttle.allow(now)
}

func (s *session) start(a *attempt) {
	s.running++
	s.load += a.weight
	s.attempted[a.inode] = true
	a.probe = s.pause.failures > 0
	s.pause.probing = a.probe
	select {
	case s.jobs <- a:
	default:
		// Workers stay, since a new goroutine would have to grow its stack for each file.
		s.workers.Go(func() {
			for open := true; open; a, open = <-s.jobs {
				a.run(s.sending, s.results)
			}
		})
	}
}

func (s *session) finish(a *attempt) {
	now := time.Now()
	s.running--
	s.load -= a.weight
	if !a.tried {
		s.throttle.refund()
	}
	s.pause.learn(a, now, &s.Config)
	if a.err == nil {
		s.retire(a.history)
	} else {
		s.keep(a, now)
	}
	s.releaseInode(a.inode, now)
}

// releaseInode wakes the next file that waits for the inode. To wake them all
// would take quadratic time for many links to one file.
func (s *session) releaseInode(inode uint64, now time.Time) {
	delete(s.attempted, inode)
	others := s.behind[inode]
	delete(s.behind, inode)
	for i, c := range others {
		if c.line != &s.waiting {
			continue
		}
		if s.examine(c, now); c.line == &s.ready && i+1 < len(others) {
			s.behind[inode] = others[i+1:]
			return
		}
	}
}

// keep makes the file of a failed attempt known again, under its present name.
func (s *session) keep(a *attempt, now time.Time) {
	const maxRetryDelay = 10 * time.Minute
	c := a.candidate
	c.name, c.stray = a.file.Name(), false
	if other := s.known[c.name]; other != nil {
		if !isClaim(c.name) {
			return // a notification has brought newer word of it
		}
		s.drop(other)
	}
	s.known[c.name] = c
	failure, deferred := errors.AsType[*deferral](a.err)
	switch {
	case deferred && failure.unavailable && !c.history.givesWay():
		s.retryAt(c, now) // the pause holds it back
	case deferred:
		s.retryAt(c, now.Add(backOff(s.RetryDelay, maxRetryDelay, c.history.failures)))
	case errors.Is(a.err, errUnfinished):
		c.cut = true
		s.examine(c, now)
	default:
		s.obstructed(c, a.err, now)
	}
}

// retire disposes of what was kept about a file that is gone.
func (s *session) retire(h *history) {
	if h == nil {
		return
	}
	h.removeNote(s.dir)
	s.syncer.add(h.tickets)
}
