package intake

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/dirnotify"
)

// backlogPolls is how many polls may be skipped while there is a backlog, behind
// which any new file would have to wait in any case.
const backlogPolls = 12

// poll checks that the directory is still there, and lists it when that is due.
func (s *session) poll(ctx context.Context) error {
	now := time.Now()
	if !now.Before(s.nextCheck) {
		if err := s.dir.Check(); err != nil {
			return err
		}
		s.nextCheck = now.Add(s.checkInterval())
	}
	overdue := now.Sub(s.nextScan)
	if overdue < 0 || s.scanned && (s.draining || len(s.ready) > 0 && overdue < backlogPolls*s.PollInterval) {
		return nil
	}
	err := s.scan(ctx)
	s.nextScan = time.Now().Add(s.PollInterval)
	switch {
	case err == nil:
		s.scanned, s.scanObstacle = true, ""
	case s.draining:
		return err
	case err.Error() != s.scanObstacle:
		s.scanObstacle = err.Error()
		s.Logger.Error("cannot list the directory; trying again at each poll", "error", err)
	}
	return nil
}

// scan looks only at files that are new to it.
func (s *session) scan(ctx context.Context) error {
	drafts := s.drafts
	s.drafts = map[string]writerState{} // so that those that are gone are forgotten
	err := s.dir.List(func(name string) bool {
		writer, isDraft := drafts[name]
		if isDraft {
			s.drafts[name] = writer
		}
		switch {
		case writer == writerCreating:
		case !s.scanned && isNote(name):
			s.sweepNote(name)
		case s.takes(name) && s.known[name] == nil:
			c := &candidate{name: name, atStart: !s.scanned, stray: s.scanned && isClaim(name)}
			if c.atStart {
				c.history = s.carried[name]
			}
			s.known[name] = c
			s.examine(c, time.Now())
		}
		return ctx.Err() == nil
	})
	if err != nil {
		s.drafts = drafts
	}
	return err
}

func (s *session) noticeAll(events []dirnotify.Event) {
	now := time.Now()
	for _, event := range events {
		switch {
		case event.Op == dirnotify.Lost:
			s.distrustNotices(now)
		case !s.takes(event.Name):
		case !isClaim(event.Name):
			s.notice(event, now)
		case s.noticeDraft(event):
		case event.Op != dirnotify.MovedIn && s.known[event.Name] != nil:
			s.notice(event, now) // a claim that its writer came back to, rather than our own rename
		}
	}
}

// noticeDraft reports whether the event is about a .tmp file that was made in place.
// A claim comes by a rename, so this is a writer's draft, and unfinished however long
// it rests. With AnyName it may be the final name.
func (s *session) noticeDraft(event dirnotify.Event) bool {
	_, isDraft := s.drafts[event.Name]
	switch {
	case s.AnyName:
		return false
	case event.Op == dirnotify.MovedIn:
		delete(s.drafts, event.Name)
		return false
	case event.Op == dirnotify.Created:
		s.drafts[event.Name] = writerCreated // or linked, as a claim is on some file systems
	case isDraft && event.Op == dirnotify.Written:
		s.drafts[event.Name] = writerCreating
		if c := s.known[event.Name]; c != nil && c.stray {
			s.drop(c) // a scan saw it first
		}
	}
	return s.drafts[event.Name] == writerCreating
}

func (s *session) notice(event dirnotify.Event, now time.Time) {
	c := s.known[event.Name]
	if c != nil && (event.Op == dirnotify.Created || event.Op == dirnotify.MovedIn) && !isClaim(c.name) {
		s.drop(c) // what was known is about another file
		c = nil
	}
	if c == nil {
		c = &candidate{name: event.Name, atStart: !s.scanned}
		s.known[c.name] = c
	}
	c.writer, c.busy = c.writer.after(event.Op), 0
	settled := now.Add(max(s.SettleTime, minRecheck))
	switch {
	case c.line == &s.ready: // it is looked at again when its turn comes
	case event.Op == dirnotify.MovedIn, event.Op == dirnotify.Closed, event.Op == dirnotify.Changed && c.line == nil:
		s.examine(c, now)
	case c.line != &s.waiting || settled.Before(c.at):
		s.waiting.join(c, settled) // so that a run of writes costs one look
	}
}

// distrustNotices follows a gap, in which any file may have been opened or closed.
func (s *session) distrustNotices(now time.Time) {
	for _, c := range s.known {
		c.writer = writerUnseen
	}
	clear(s.drafts)
	s.nextCheck, s.nextScan = now, now
}

// wake examines the files whose wait is over.
func (s *session) wake() {
	for now := time.Now(); len(s.waiting) > 0 && !s.waiting[0].at.After(now); {
		s.examine(s.waiting[0], now)
	}
}

// examine puts a known file in the line where it belongs, without opening it.
func (s *session) examine(c *candidate, now time.Time) {
	if now.Before(c.notBefore) {
		s.waiting.join(c, c.notBefore)
		return
	}
	info, err := s.dir.Stat(c.name)
	if err != nil {
		s.obstructed(c, err, now)
		return
	}
	if c.observe(info.Stamp, now); !s.settled(c, now) {
		return
	}
	place := c.stamp.Modified()
	if place.After(now) || c.history.givesWay() {
		place = now
	}
	s.ready.join(c, place)
}

// settled reports whether c can be taken, and otherwise makes it wait.
func (s *session) settled(c *candidate, now time.Time) bool {
	wait := s.unsettled(c, now)
	switch {
	case wait <= 0:
		return true
	case s.draining && (c.unfinished() && wait > s.SettleTime || c.rewritten && c.since.Sub(s.began) > s.PollInterval):
		s.drop(c) // a drain does not wait for a writer that goes on and on
	default:
		s.waiting.join(c, now.Add(min(wait, s.PollInterval)))
	}
	return false
}

// minRecheck keeps a watcher with no settle time from spinning on a busy file.
const minRecheck = 10 * time.Millisecond

// obstructed deals with a file that could not be had.
func (s *session) obstructed(c *candidate, err error, now time.Time) {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		s.drop(c)
		s.retire(c.history)
	case errors.Is(err, claim.ErrBusy), errors.Is(err, claim.ErrChanged):
		// A close is notified just before it takes effect, and a forked child holds its
		// parent's files for a moment, so even a drain looks twice.
		if c.busy++; s.draining && c.busy > 1 {
			s.drop(c)
			return
		}
		if c.writer == writerMovedIn || errors.Is(err, claim.ErrChanged) {
			c.writer = writerUnseen // it was not finished after all
		}
		c.notBefore = now.Add(minRecheck)
		s.waiting.join(c, now.Add(backOff(max(s.SettleTime, minRecheck), s.PollInterval, c.busy)))
	default:
		if err.Error() != c.obstacle {
			c.obstacle = err.Error()
			s.Logger.Warn("cannot take a file; trying again at each poll", "file", c.name, "error", err)
		}
		s.retryAt(c, now.Add(s.PollInterval))
	}
}

// retryAt makes c wait, except in a drain, which tries each file once.
func (s *session) retryAt(c *candidate, at time.Time) {
	if s.draining {
		s.drop(c)
		return
	}
	c.notBefore = at
	s.waiting.join(c, at)
}

func (s *session) drop(c *candidate) {
	c.leaveLine()
	delete(s.known, c.name)
}
