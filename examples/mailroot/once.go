package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

// once takes in what is there, tries the queue once, and prints a summary.
func (g *gateway) once(ctx context.Context) error {
	var counts tally
	g.observers = append(g.observers, counts.count)
	stopProgress := counts.showProgress()
	err := g.drain(ctx)
	stopProgress()
	if err != nil && ctx.Err() == nil {
		return err
	}
	left, err := g.queue.Summarize(context.WithoutCancel(ctx), queue.Filter{})
	if err != nil {
		return err
	}
	fmt.Printf("%s; %d left in the queue\n", &counts, left.Count)
	for _, hop := range left.Hops {
		if hop.Count > 0 && hop.LastError != "" {
			fmt.Printf("hop %s: %s\n", printable(hop.Name), printable(hop.LastError))
		}
	}
	return nil
}

func (g *gateway) drain(ctx context.Context) error {
	var tasks []task
	for _, w := range g.watchers() {
		tasks = append(tasks, w.Drain)
	}
	err := runAll(ctx, tasks)
	if errors.Is(err, envelope.ErrUnavailable) {
		g.logger.Warn("the queue takes no more, so the other files wait", "error", err)
	} else if err != nil {
		return err
	}
	return g.queue.Drain(ctx)
}

// A tally counts what has happened to messages.
type tally struct {
	taken, delivered, deferred, failed, badmail atomic.Int64
}

func (t *tally) count(e envelope.Event) {
	switch e.Kind {
	case envelope.EventReceive:
		if e.Stage == envelope.StageDirectory { // not an agent's own mail
			t.taken.Add(1)
		}
	case envelope.EventSend, envelope.EventDeliver:
		t.delivered.Add(1)
	case envelope.EventDefer:
		t.deferred.Add(1)
	case envelope.EventFail:
		t.failed.Add(1)
	case envelope.EventBadmail:
		t.badmail.Add(1)
	}
}

func (t *tally) String() string {
	return fmt.Sprintf("%d taken in, %d delivered, %d deferred, %d failed, %d badmail",
		t.taken.Load(), t.delivered.Load(), t.deferred.Load(), t.failed.Load(), t.badmail.Load())
}

// showProgress keeps the counts on the last line of a terminal until it is stopped.
func (t *tally) showProgress() (stop func()) {
	if !isTerminal(os.Stderr) {
		return func() {}
	}
	const clearLine = "\x1b[K"
	done := make(chan struct{})
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for tick := time.Tick(200 * time.Millisecond); ; {
			select {
			case <-tick:
				// The cursor goes back, so that a log line overwrites the counts.
				fmt.Fprint(os.Stderr, t, clearLine, "\r")
			case <-done:
				fmt.Fprint(os.Stderr, clearLine)
				return
			}
		}
	})
	return func() {
		close(done)
		drawing.Wait()
	}
}
