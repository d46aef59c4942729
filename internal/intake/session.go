package intake

import (
	"context"
	"sync"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/dirnotify"
)

// A session is the watch over one directory, for as long as it exists.
type session struct {
	*watcher
	dir      *claim.Dir
	notices  *dirnotify.Watch // nil without notifications
	syncer   *syncer
	draining bool
	began    time.Time

	// A known file stands in one of the two lines. A file that is being attempted is
	// not known, since its name is about to be free for another.
	known   map[string]*candidate
	waiting line // by when to look again
	ready   line // oldest first

	drafts map[string]writerState // see noticeDraft

	scanned             bool // once at least
	nextCheck, nextScan time.Time
	scanObstacle        string

	running   int
	load      int64                   // the weight of the running attempts
	attempted map[uint64]bool         // their inodes
	behind    map[uint64][]*candidate // the files that wait for one of those
	jobs      chan *attempt           // to an idle worker
	results   chan *attempt
	workers   sync.WaitGroup
	pause     pause
}

func (w *watcher) newSession(dir *claim.Dir, draining bool) *session {
	s := &session{
		watcher: w, dir: dir, draining: draining, began: time.Now(), syncer: startSyncer(dir, w.Logger),
		known: map[string]*candidate{}, attempted: map[uint64]bool{}, behind: map[uint64][]*candidate{},
		drafts: map[string]writerState{}, jobs: make(chan *attempt), results: make(chan *attempt, min(w.Concurrency, 1024)),
	}
	if !draining && !w.PollOnly {
		// Before the first scan, so that no file can arrive between the two.
		var err error
		if s.notices, err = dirnotify.Start(w.Dir); err != nil {
			w.Logger.Warn("no file-system notifications; new files wait for the next poll", "error", err)
		}
	}
	return s
}

// run returns when ctx ends or the directory is lost, and a drain also when
// nothing is left to try.
func (s *session) run(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		if err := s.poll(ctx); err != nil {
			return err
		}
		s.wake()
		next := s.dispatch(ctx)
		if s.draining && s.pause.cause != nil {
			return s.pause.cause
		}
		if s.draining && s.running == 0 && len(s.known) == 0 && ctx.Err() == nil {
			return nil
		}
		timer.Reset(time.Until(s.nextWake(next)))
		s.await(ctx, timer.C)
	}
	if s.draining {
		return ctx.Err()
	}
	return nil
}

// nextWake returns when there is something to do, short of news.
func (s *session) nextWake(dispatch time.Time) time.Time {
	next := s.nextCheck
	if !dispatch.IsZero() && dispatch.Before(next) {
		next = dispatch
	}
	if len(s.waiting) > 0 && s.waiting[0].at.Before(next) {
		next = s.waiting[0].at
	}
	if !s.draining && len(s.ready) == 0 && s.nextScan.Before(next) {
		next = s.nextScan
	}
	return next
}

func (s *session) await(ctx context.Context, alarm <-chan time.Time) {
	var events <-chan []dirnotify.Event
	if s.notices != nil {
		events = s.notices.Events
	}
	select {
	case <-ctx.Done():
	case <-alarm:
	case batch := <-events:
		s.noticeAll(batch)
	case a := <-s.results:
		s.finish(a)
	}
	// All the news is read before the next file is judged.
	for range len(s.results) {
		s.finish(<-s.results)
	}
	for range len(events) {
		s.noticeAll(<-events)
	}
}

// close waits for the attempts in flight, and makes their deletions durable.
func (s *session) close() error {
	if s.notices != nil {
		s.notices.Stop()
	}
	close(s.jobs)
	for s.running > 0 {
		select {
		case a := <-s.results:
			s.finish(a)
		case <-s.abandon:
			s.syncer.stop()
			go s.closeAbandoned()
			return errAbandoned
		}
	}
	s.workers.Wait()
	s.syncer.stop()
	s.dir.Close()
	if s.scanned {
		s.carried = map[string]*history{}
		for name, c := range s.known {
			if c.history != nil {
				s.carried[name] = c.history
			}
		}
	}
	return nil
}

// closeAbandoned keeps the directory's descriptor from being reused while an
// attempt might still rename or delete through it.
func (s *session) closeAbandoned() {
	for range s.running {
		<-s.results
	}
	s.dir.Close()
}
