package queue

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/store/disk"
	"github.com/mailroot/mailroot/internal/wake"
)

var (
	// ErrClosed is returned by the methods of a queue that has been closed.
	ErrClosed = errors.New("the queue is closed")
	// ErrInUse is returned by [Open] when another process has the directory open.
	ErrInUse = store.ErrInUse
	// ErrNotFound is returned for the ID of an entry that is not in the queue.
	ErrNotFound = store.ErrNotFound
)

// A Queue holds messages until their next hops have taken them. Its methods may
// be called concurrently.
type Queue struct {
	cfg   Config
	store store.Store

	hops                   map[string]*hop
	submitted, unreachable *line
	// company is held in part by each message that is marked as being in the
	// pipeline, and whole by a suspect, which runs alone.
	company       *semaphore.Weighted
	pipelineSlots slots
	// strayCheck asks for a look for entries whose hop is no longer configured.
	strayCheck wake.Signal
	// suspensionMu orders changes to the suspended hops with reads of them.
	suspensionMu sync.Mutex
	// arriving counts calls of Send that the store's depth does not show yet.
	arriving atomic.Int64

	mu        sync.Mutex
	closing   context.Context
	setClosed context.CancelFunc
	users     sync.WaitGroup
	close     func() error
}

// Open opens the queue in dir, making it if it is missing. dir may be empty when
// Config.Store is set. Nothing is delivered until [Queue.Run] or [Queue.Drain].
func Open(dir string, cfg Config) (*Queue, error) {
	cfg, err := cfg.withDefaults(dir)
	if err != nil {
		return nil, fmt.Errorf("open queue: %w", err)
	}
	q := &Queue{
		cfg:           cfg,
		hops:          map[string]*hop{},
		submitted:     newLine(laneOf(StateSubmitted, ""), maxInPipeline(cfg)),
		unreachable:   newLine(laneOf(StateUnreachable, ""), maxSettling),
		company:       semaphore.NewWeighted(int64(maxInPipeline(cfg))),
		pipelineSlots: make(slots, cfg.Concurrency),
		strayCheck:    wake.NewSignal(),
	}
	for name, settings := range cfg.Hops {
		q.hops[name] = newHop(name, settings, cfg.Retry[0], cfg.Logger)
	}
	if handle := store.Handle(cfg.Store); handle.IsZero() {
		q.store, err = disk.Open(dir, cfg.MinFreeSpace)
	} else {
		q.store, err = handle.Open()
	}
	if err != nil {
		return nil, err
	}
	q.closing, q.setClosed = context.WithCancel(context.Background())
	q.close = sync.OnceValue(q.shutDown)
	return q, nil
}

// Close stops any Run or Drain as the end of its context would, waits for calls
// in progress, and frees the store. It must not be called from a hook, a
// transport or OnEvent.
func (q *Queue) Close() error { return q.close() }

func (q *Queue) shutDown() error {
	q.mu.Lock()
	q.setClosed()
	q.mu.Unlock()
	q.users.Wait()
	return q.store.Close()
}

// enter keeps the store open until leave is called.
func (q *Queue) enter() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closing.Err() != nil {
		return ErrClosed
	}
	q.users.Add(1)
	return nil
}

func (q *Queue) leave() { q.users.Done() }

func (q *Queue) hasAgents() bool { return q.cfg.Pipeline != nil && q.cfg.Pipeline.HasAgents() }

// wake tells whoever serves a lane that it has changed.
func (q *Queue) wake(lane store.Lane) {
	switch State(lane.State) {
	case StateSubmitted:
		q.submitted.wake.Raise()
	case StateUnreachable:
		q.unreachable.wake.Raise()
	case StateReady:
		if h := q.hops[lane.Hop]; h != nil {
			h.wake.Raise()
		} else {
			q.strayCheck.Raise()
		}
	}
}

// wakeAll has every line look at the store again.
func (q *Queue) wakeAll() {
	q.submitted.wake.Raise()
	q.unreachable.wake.Raise()
	for _, h := range q.hops {
		h.wake.Raise()
	}
}

// release gives up claims, and wakes the lines that may have passed them over.
func (q *Queue) release(claims ...store.Claim) {
	q.store.Release(claims...)
	for _, claim := range claims {
		q.wake(claim.Lane)
	}
}

func (q *Queue) emit(event envelope.Event) {
	defer func() {
		if cause := recover(); cause != nil {
			q.cfg.Logger.Error("OnEvent panicked", "panic", cause)
		}
	}()
	q.cfg.OnEvent(event)
}
