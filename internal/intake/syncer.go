package intake

import (
	"log/slog"
	"sync"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/wake"
)

// syncInterval is how long deletions gather for one sync of the directory.
const syncInterval = time.Second

// A syncer makes deletions durable, and only then lets a queue forget their
// receipts. Until the sync, a power cut can bring a deleted file back, and its
// receipt is all that keeps it from being sent twice.
type syncer struct {
	dir    *claim.Dir
	logger *slog.Logger

	mu      sync.Mutex
	tickets []*receipt.Ticket

	wake              wake.Signal
	stopping, stopped chan struct{}
	failing           bool
}

func startSyncer(dir *claim.Dir, logger *slog.Logger) *syncer {
	s := &syncer{
		dir: dir, logger: logger,
		wake: wake.NewSignal(), stopping: make(chan struct{}), stopped: make(chan struct{}),
	}
	go s.run()
	return s
}

// add takes the tickets of a file that has been deleted.
func (s *syncer) add(tickets []*receipt.Ticket) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.tickets) == 0 {
		s.wake.Raise()
	}
	s.tickets = append(s.tickets, tickets...)
}

func (s *syncer) run() {
	defer close(s.stopped)
	for running := true; running; s.sync() {
		select {
		case <-s.wake:
			running = sleep(syncInterval, s.stopping)
		case <-s.stopping:
			running = false
		}
	}
}

func (s *syncer) sync() {
	s.mu.Lock()
	tickets := s.tickets
	s.tickets = nil
	s.mu.Unlock()
	if len(tickets) == 0 {
		return
	}
	// A later sync can succeed without writing what this one lost, so after a
	// failure these receipts are never released.
	err := s.dir.Sync()
	if err == nil {
		for _, ticket := range tickets {
			ticket.Deleted()
		}
	} else if !s.failing {
		s.logger.Error("cannot sync the directory; deleted files may return after a power cut", "error", err)
	}
	s.failing = err != nil
}

// stop syncs what is left.
func (s *syncer) stop() {
	close(s.stopping)
	<-s.stopped
}
