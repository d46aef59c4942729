package queue

import (
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/wake"
)

const (
	// maxSettling bounds the deliveries of one hop whose outcome is not yet committed.
	maxSettling = 256
	// maxVagueFailures is how many first attempts in a row with unclassified errors make a hop count as dead.
	maxVagueFailures = 5
	minHopBackOff    = time.Second
	// maxGlitch is how long a hop must be down before its mail expires untried.
	maxGlitch = time.Minute
)

// A hop is a next hop's line of messages and what is known of its health. While
// it is down, one message at a time is let through to find out if it is back.
type hop struct {
	Hop
	*line
	name       string
	sending    slots
	maxBackOff time.Duration
	logger     *slog.Logger
	// wentDown wakes the sweeper.
	wentDown wake.Signal

	mu        sync.Mutex
	suspended bool
	failures  int           // vague ones, since it last answered
	outages   int           // likewise, those that wrapped ErrUnavailable
	backOff   time.Duration // zero while the hop is up
	downSince time.Time
	lasting   bool // it has failed again, long after downSince
	downUntil time.Time
	probing   bool
	last      *envelope.Status
}

func newHop(name string, settings Hop, maxBackOff time.Duration, logger *slog.Logger) *hop {
	return &hop{
		Hop: settings, line: newLine(laneOf(StateReady, name), settings.Concurrency+maxSettling),
		name: name, sending: make(slots, settings.Concurrency), maxBackOff: maxBackOff,
		logger: logger, wentDown: wake.NewSignal(),
	}
}

// pause returns how long the hop must rest, if it is not woken before.
func (h *hop) pause(now time.Time) time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.suspended || h.probing {
		return idleWait
	}
	wait := h.downUntil.Sub(now)
	if h.Limiter != nil {
		// Waiting here, before the claim, leaves the message free for the verbs.
		if lack, limit := 1-h.Limiter.TokensAt(now), h.Limiter.Limit(); lack > 0 && limit != rate.Inf {
			wait = max(wait, time.Duration(min(lack/float64(limit), idleWait.Seconds())*float64(time.Second))+1)
		}
	}
	return wait
}

// begin reports whether an attempt may start, and whether it is the probe of a
// dead hop, which must be ended with endProbe.
func (h *hop) begin() (probe, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.suspended || h.probing || time.Now().Before(h.downUntil) || h.Limiter != nil && !h.Limiter.Allow() {
		return false, false
	}
	h.probing = h.backOff > 0
	return h.probing, true
}

// endProbe lets the next attempt start.
func (h *hop) endProbe() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.probing = false
	h.wake.Raise()
}

// record learns from an attempt. An unclassified error may be the fault of its
// message, so it counts only once for each, and never lengthens the back-off.
func (h *hop) record(a answer, isFirstAttempt bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch a.sign {
	case signNone:
	case signAlive:
		if h.backOff > 0 {
			h.logger.Info("hop is back", "hop", h.name)
			h.wake.Raise()
		}
		h.forgetFailures()
	case signVague:
		if isFirstAttempt {
			h.failures++
		}
		if h.failures >= maxVagueFailures || h.backOff > 0 {
			h.rest(minHopBackOff, a.statuses[0])
		}
	case signOutage:
		h.outages++
		h.rest(max(2*h.backOff, minHopBackOff), a.statuses[0])
	}
}

func (h *hop) forgetFailures() {
	h.failures, h.outages, h.backOff, h.downUntil, h.lasting, h.last = 0, 0, 0, time.Time{}, false, nil
}

func (h *hop) rest(backOff time.Duration, why *envelope.Status) {
	now := time.Now()
	if now.Before(h.downUntil) {
		return
	}
	if h.backOff == 0 {
		h.logger.Warn("hop is down; its mail waits", "hop", h.name, "error", why)
		h.downSince = now
	}
	if !h.lasting && now.Sub(h.downSince) >= min(maxGlitch, h.maxBackOff) {
		h.lasting = true
		h.wentDown.Raise()
	}
	h.backOff = min(backOff, h.maxBackOff)
	h.downUntil, h.last = now.Add(h.backOff), why
}

// retryNow ends the present back-off.
func (h *hop) retryNow() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.downUntil, h.outages = time.Time{}, 0
	h.wake.Raise()
}

func (h *hop) setSuspended(suspended bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.suspended != suspended {
		if h.suspended = suspended; !suspended {
			h.forgetFailures() // it has most likely been mended
		}
		h.wake.Raise()
	}
}

// A health is a moment's view of a hop.
type health struct {
	suspended bool
	// outage is why the hop is down, or nil.
	outage    *envelope.Status
	downUntil time.Time
	// lasting means that the outage is no glitch.
	lasting bool
	// hopeless means that more messages have found it down than one passing fault would explain.
	hopeless bool
}

func (h *hop) health() health {
	h.mu.Lock()
	defer h.mu.Unlock()
	return health{h.suspended, h.last, h.downUntil, h.lasting, h.outages > h.Concurrency+maxVagueFailures}
}
