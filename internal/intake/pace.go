package intake

import (
	"errors"
	"log/slog"
	"time"

	"golang.org/x/time/rate"
)

// A throttle spends the limiter's tokens, and only on files that are taken.
type throttle struct {
	limiter  *rate.Limiter
	logger   *slog.Logger
	until    time.Time         // no file may be taken before then
	reserved *rate.Reservation // the token that is good from then on
	spare    int               // tokens of attempts that came to nothing
}

// allow reports whether a file may be taken now, and otherwise sets until.
func (t *throttle) allow(now time.Time) bool {
	switch {
	case t.reserved != nil:
		t.reserved = nil
		return true
	case t.spare > 0:
		t.spare--
		return true
	}
	// Reserving, unlike asking again later, is fair to a watcher that shares the limiter.
	reservation := t.limiter.ReserveN(now, 1)
	delay := reservation.DelayFrom(now)
	if delay == 0 {
		return true
	}
	if now.Sub(t.until) > time.Minute {
		t.logger.Warn("the rate limit is reached, so files wait in the directory", "per_minute", float64(t.limiter.Limit())*60)
	}
	if delay > time.Minute { // perhaps for ever, unless the host raises the limit
		reservation.CancelAt(now)
		reservation, delay = nil, time.Second
	}
	t.reserved, t.until = reservation, now.Add(delay)
	return false
}

func (t *throttle) refund() { t.spare++ }

func (t *throttle) cancel() {
	if t.reserved != nil {
		t.reserved.Cancel()
	}
}

// A pause holds all files back while the transport is unavailable, but for one at
// a time that finds out whether it still is.
type pause struct {
	cause    error
	failures int
	until    time.Time
	probing  bool
}

func (p *pause) learn(a *attempt, now time.Time, config *Config) {
	const maxPause = 30 * time.Second
	if a.probe {
		p.probing = false
	} else if p.failures > 0 {
		return // it began before the pause, and so brings no news
	}
	if failure, ok := errors.AsType[*deferral](a.err); ok && failure.unavailable {
		if p.failures++; p.failures == 1 {
			config.Logger.Warn("the transport is unavailable, so files wait in the directory", "error", failure.cause)
		}
		p.cause, p.until = failure.cause, now.Add(backOff(config.RetryDelay, maxPause, p.failures))
	} else if a.probe && a.sent {
		config.Logger.Info("the transport is available again")
		*p = pause{}
	}
}
