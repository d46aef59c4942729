package agent

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"
)

// grace is how long a hook may take to notice that its context has ended.
const grace = time.Second

var (
	errAbandoned = errors.New("it did not return when its context ended, and was abandoned")
	errTooMany   = errors.New("too many earlier calls are still running after their deadline")
)

// A supervisor lets the caller walk away from a hook that hangs. All the hooks of
// one message or receive event run on one worker goroutine. Once abandoned, that
// worker calls no further hook, and the caller leaves its data alone.
type supervisor struct {
	p *Pipeline

	mu        sync.Mutex
	stand     *stand // of the latest call
	running   bool
	since     time.Time
	abandoned bool
}

// run calls work on a worker, and waits for it unless a hook has to be abandoned.
func (v *supervisor) run(ctx context.Context, work func() error) error {
	done := make(chan error, 1)
	go func() {
		var err error
		returned := false
		defer func() {
			if !returned { // runtime.Goexit, or a panic outside a hook
				err = deferral(v.stand, v.crash(v.stand, recover()))
			}
			done <- err
		}()
		err, returned = work(), true
	}()

	timer := time.NewTimer(max(v.p.config.Timeout, 0) + grace)
	defer timer.Stop()
	for ended := ctx.Done(); ; {
		select {
		case err := <-done:
			return err
		case <-ended:
			ended = nil
			timer.Reset(grace)
		case <-timer.C:
			wait, abandoned := v.check(ctx.Err() != nil && ended == nil)
			if abandoned {
				return v.abandonment(ctx)
			}
			timer.Reset(wait)
		}
	}
}

// check abandons the running hook if it is overdue, or says when to look again.
func (v *supervisor) check(callerLeft bool) (wait time.Duration, abandoned bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	timeout := v.p.config.Timeout
	if !v.running || timeout < 0 && !callerLeft {
		return grace, false
	}
	if left := timeout + grace - time.Since(v.since); left > 0 && !callerLeft {
		return left, false
	}
	v.abandoned = true
	v.stand.agent.abandoned.Add(1)
	return 0, true
}

func (v *supervisor) abandonment(ctx context.Context) *Deferral {
	v.p.config.Logger.Error("abandoned a call that ignores its context", "agent", v.stand.agent.name, "hook", v.stand.hook.String())
	switch {
	case ctx.Err() != nil:
		return deferral(v.stand, fmt.Errorf("%w: %w", errAbandoned, ctx.Err()))
	case v.stand == v.p.lookups:
		return directoryDown(errAbandoned)
	}
	return deferral(v.stand, fmt.Errorf("%w: %w", ErrCrashed, errAbandoned))
}

// call runs f on behalf of s with a deadline, on the worker.
func (v *supervisor) call(ctx context.Context, s *stand, f func(context.Context) error) (err error) {
	if err := v.enter(ctx, s); err != nil {
		return err
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = v.crash(s, cause)
		}
		if !v.leave() {
			err = errAbandoned
		}
	}()
	if timeout := v.p.config.Timeout; timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	return f(ctx)
}

func (v *supervisor) enter(ctx context.Context, s *stand) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if exceeds(int(s.agent.abandoned.Load())+1, v.p.config.MaxAbandoned) {
		return errTooMany
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.abandoned {
		return errAbandoned
	}
	v.stand, v.running, v.since = s, true, time.Now()
	s.calls.Add(1)
	return nil
}

// leave reports whether anyone still waits for the call.
func (v *supervisor) leave() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.running = false
	v.stand.time.Add(int64(time.Since(v.since)))
	if v.abandoned {
		v.stand.agent.abandoned.Add(-1)
	}
	return !v.abandoned
}

func (v *supervisor) crash(s *stand, cause any) error {
	if cause == nil {
		cause = "runtime.Goexit was called"
	}
	logger := v.p.config.Logger
	if s != nil {
		logger = logger.With("agent", s.agent.name, "hook", s.hook.String())
	}
	logger.Error("a hook panicked", "panic", cause, "stack", string(debug.Stack()))
	return fmt.Errorf("%w: panic: %v", ErrCrashed, cause)
}
