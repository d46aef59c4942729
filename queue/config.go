package queue

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/internal/store/memory"
)

// Config holds a queue's settings. It needs a Transport or at least one of Hops.
type Config struct {
	// Transport delivers for [envelope.DefaultHop].
	Transport envelope.Transport
	// Hops are the next hops that recipients can be routed to, by name. An entry
	// for the default hop sets its limits, and may leave its Transport nil.
	Hops map[string]Hop
	// Pipeline runs once on each message, reports included. With none, each
	// recipient goes to the hop that it names.
	Pipeline *agent.Pipeline
	// Concurrency is how many messages the pipeline works on at once. The default
	// is 16; raise it for agents that mostly wait.
	Concurrency int

	// Store is where messages lie. The default is the directory given to [Open].
	Store Store
	// BadmailDir takes messages that failed and cannot be reported. The default is
	// "badmail" in the directory given to Open. With neither, they are held in the
	// store as [StateBadmail].
	BadmailDir string

	// Retry is the wait after each failed attempt, the last of them repeating. Each
	// is varied by a tenth either way, so that a backlog does not return in step.
	// The default is Exchange's: 1 minute four times, 5 minutes six times, then 10.
	Retry []time.Duration
	// DelayReportAfter is when the sender hears that a message is late. The default
	// is 4 hours; negative means never.
	DelayReportAfter time.Duration
	// Expiry is when a message that still fails is returned. The default is 2 days;
	// negative means never, at the cost of a queue that only an operator empties.
	Expiry time.Duration
	// Reporter makes the reports.
	Reporter dsn.Reporter

	// MaxDepth is the number of entries at which Send fails temporarily. The
	// default is 1,000,000; negative means no limit.
	MaxDepth int
	// MaxMessageSize is the size above which Send fails for good. The default is
	// 1 GiB; negative means no limit.
	MaxMessageSize int64
	// MinFreeSpace is what the disk store leaves free, so that deliveries can still
	// be recorded; Send fails temporarily rather than use it. The default is 64 MiB,
	// or a twentieth of a disk too small for that; negative means none.
	MinFreeSpace int64

	// ShutdownTimeout is how long work in flight may go on once the context of Run
	// or Drain has ended. The default is 10 s; negative means no limit. A delivery
	// that is cut off may be repeated.
	ShutdownTimeout time.Duration
	// Logger is told of failures and of hops going down. The default logs nothing.
	Logger *slog.Logger
	// OnEvent is told what became of each message, once that is durable.
	OnEvent func(envelope.Event)
}

// A Hop is one next step for mail. Each has its own line of messages, so that a
// slow or dead hop never delays another.
type Hop struct {
	Transport envelope.Transport
	// Concurrency is how many calls of Send run at once. The default is 8. It is
	// also the most messages that a kill can repeat.
	Concurrency int
	// Limiter paces the attempts. The default is no limit.
	Limiter *rate.Limiter
	// Timeout ends the context of one attempt. The default is 30 minutes, enough
	// for the waits that SMTP allows; negative means none.
	Timeout time.Duration
}

// A Store is a place for a queue's messages other than its directory. Get one
// from [MemoryStore] or package postgres.
type Store store.Handle

// MemoryStore returns a store for tests, which loses its mail when the process
// ends. It keeps it from one [Open] to the next.
func MemoryStore() Store { return Store(store.NewHandle(new(memory.Store).Open)) }

// withDefaults returns a checked copy that shares no map or slice with c.
func (c Config) withDefaults(dir string) (Config, error) {
	const m = time.Minute
	if c.Retry = slices.Clone(c.Retry); len(c.Retry) == 0 {
		c.Retry = []time.Duration{m, m, m, m, 5 * m, 5 * m, 5 * m, 5 * m, 5 * m, 5 * m, 10 * m}
	}
	c.Concurrency = cmp.Or(c.Concurrency, 16)
	c.DelayReportAfter = cmp.Or(c.DelayReportAfter, 4*time.Hour)
	c.Expiry = cmp.Or(c.Expiry, 48*time.Hour)
	c.MaxDepth = cmp.Or(c.MaxDepth, 1_000_000)
	c.MaxMessageSize = cmp.Or(c.MaxMessageSize, 1<<30)
	if c.ShutdownTimeout = cmp.Or(c.ShutdownTimeout, 10*time.Second); c.ShutdownTimeout < 0 {
		c.ShutdownTimeout = math.MaxInt64
	}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.BadmailDir == "" && dir != "" {
		c.BadmailDir = filepath.Join(dir, "badmail")
	}
	switch {
	case dir == "" && store.Handle(c.Store).IsZero():
		return c, errors.New("give a directory, or set Config.Store")
	case slices.Min(c.Retry) <= 0:
		return c, errors.New("every wait in Config.Retry must be positive")
	case c.Concurrency < 0:
		return c, errors.New("the Concurrency in Config is negative")
	}
	// A trial report shows a bad setting now, rather than at the first failure.
	trial := dsn.Reporter{Hostname: c.Reporter.Hostname, From: c.Reporter.From}
	if _, _, err := trial.Report(&envelope.Envelope{Sender: "a@b"}, &envelope.Message{}, []dsn.Outcome{{Action: dsn.Failed}}); err != nil {
		return c, err
	}
	var err error
	c.Hops, err = c.allHops()
	return c, err
}

func (c Config) allHops() (map[string]Hop, error) {
	hops := map[string]Hop{}
	maps.Copy(hops, c.Hops)
	if hop := hops[envelope.DefaultHop]; c.Transport != nil {
		if hop.Transport != nil {
			return nil, errors.New("the default hop has a Transport in both Config and Config.Hops; give it once")
		}
		hop.Transport = c.Transport
		hops[envelope.DefaultHop] = hop
	}
	if len(hops) == 0 {
		return nil, errors.New("set Config.Transport or Config.Hops")
	}
	for name, hop := range hops {
		const maxName = 255
		switch {
		case name == "" || len(name) > maxName || strings.ContainsFunc(name, unicode.IsControl):
			return nil, fmt.Errorf("the hop name %q must be 1 to %d bytes with no control character", name, maxName)
		case hop.Transport == nil:
			return nil, fmt.Errorf("hop %q has no Transport", name)
		case hop.Concurrency < 0:
			return nil, fmt.Errorf("hop %q has a negative Concurrency", name)
		case hop.Limiter != nil && hop.Limiter.Limit() != rate.Inf && (hop.Limiter.Limit() <= 0 || hop.Limiter.Burst() < 1):
			return nil, fmt.Errorf("hop %q has a Limiter that would never let a message through", name)
		}
		hop.Concurrency, hop.Timeout = cmp.Or(hop.Concurrency, 8), cmp.Or(hop.Timeout, 30*time.Minute)
		hops[name] = hop
	}
	return hops, nil
}
