package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/postgres"
)

// A gateway is the library's parts, joined as a configuration says.
type gateway struct {
	cfg      *config
	logger   *slog.Logger
	pipeline *agent.Pipeline
	queue    *queue.Queue
	// history searches the tracking log. It is nil if that is switched off.
	history func(ctx context.Context, text string, since, until time.Time, limit int) ([]envelope.Event, error)
	// inspecting means that no mail will move, so the hops need no transports or secrets.
	inspecting bool
	// observers get every event. None is added once mail flows.
	observers []func(envelope.Event)
	// closers are closed last to first.
	closers []io.Closer
}

// A task runs until its context ends.
type task func(context.Context) error

func newGateway(cfg *config) *gateway {
	return &gateway{cfg: cfg, logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: cfg.LogLevel}))}
}

func (g *gateway) record(e envelope.Event) {
	for _, observe := range g.observers {
		observe(e)
	}
}

func (g *gateway) close() error {
	var errs []error
	for _, closer := range slices.Backward(g.closers) {
		errs = append(errs, closer.Close())
	}
	return errors.Join(errs...)
}

// open makes the pipeline and opens the queue. Nothing moves yet.
func (g *gateway) open() (err error) {
	if g.pipeline, err = g.newPipeline(); err != nil {
		return usageError{withKeys(err)}
	}
	settings := g.cfg.Queue.Config
	if settings.Hops, err = g.hops(); err != nil {
		return err
	}
	settings.Pipeline, settings.Reporter, settings.OnEvent, settings.Logger = g.pipeline, g.cfg.reporter(), g.record, g.logger
	settings.BadmailDir = g.cfg.dir(settings.BadmailDir, "badmail")
	if shared := g.cfg.Queue.Postgres; shared.URL != "" {
		shared.Logger = g.logger
		settings.Store = postgres.Store(shared)
	}
	if err := g.openTracking(); err != nil {
		return err
	}
	if g.queue, err = queue.Open(g.cfg.queueDir(), settings); err != nil {
		return err
	}
	g.closers = append(g.closers, g.queue)
	// What an export that was killed left behind may be as large as the queue.
	return errors.Join(os.RemoveAll(g.cfg.exportsDir()), os.MkdirAll(g.cfg.exportsDir(), 0o700))
}

func (g *gateway) newPipeline() (_ *agent.Pipeline, err error) {
	settings := g.cfg.Pipeline.Config
	settings.Reporter, settings.OnEvent, settings.Logger = g.cfg.reporter(), g.record, g.logger
	settings.Quarantine = envelope.TransportFunc(func(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
		return g.queue.Quarantine().Send(ctx, env, msg)
	})
	if senders := settings.Tracing.Senders; len(senders) > 0 {
		if i := slices.Index(senders, queue.NullSender); i >= 0 {
			senders[i] = ""
		}
		settings.Tracing.Dir = g.cfg.dir(settings.Tracing.Dir, "snapshots")
	}
	if entries := g.cfg.Pipeline.Directory; len(entries) > 0 {
		if settings.Directory, err = agent.NewStaticDirectory(entries...); err != nil {
			return nil, err
		}
	}
	configured, err := g.agents()
	if err != nil {
		return nil, err
	}
	settings.Agents = append(configured, settings.Agents...)
	pipeline, err := agent.NewPipeline(settings)
	if err != nil {
		return nil, err
	}
	return pipeline, g.cfg.Agents.arrange(pipeline)
}

// makeDirectories makes those that their owners would make only when first needed.
func (g *gateway) makeDirectories() error {
	if err := os.MkdirAll(g.cfg.Root, 0o755); err != nil {
		return fmt.Errorf("root: %w", err)
	}
	drop := cmp.Or(g.cfg.defaultHop().Drop, &dropConfig{})
	readers := drop.Perm & 0o044
	return errors.Join(
		os.MkdirAll(g.cfg.queueDir(), 0o700),
		os.MkdirAll(g.cfg.dir(g.cfg.Queue.BadmailDir, "badmail"), 0o700),
		os.MkdirAll(g.cfg.logsDir(), 0o700),
		os.MkdirAll(g.cfg.dir(drop.Dir, "drop"), 0o700|readers|readers>>2))
}

func (g *gateway) watchers() []*pickup.DirectoryWatcher {
	const defaultRate = 100
	// So many files in flight let them share the queue's commits.
	const defaultConcurrency = 256
	c := g.cfg
	c.Pickup.AnyName = c.Pickup.AnyName || c.IIS
	limiter := pickup.PerMinute(*cmp.Or(c.Rate, new(defaultRate)))
	var watchers []*pickup.DirectoryWatcher
	add := func(d directoryConfig, name string, parser pickup.FileParser) {
		if isOn(d.Enabled) {
			watchers = append(watchers, &pickup.DirectoryWatcher{
				Dir: c.dir(d.Dir, name), Transport: g.queue, Parser: parser, Reporter: c.reporter(),
				Limiter: limiter, Concurrency: cmp.Or(d.Concurrency, defaultConcurrency), AnyName: d.AnyName,
				PollInterval: d.PollInterval, SettleTime: d.SettleTime, ShutdownTimeout: c.Queue.ShutdownTimeout,
				Logger: g.logger, OnEvent: g.record,
			})
		}
	}
	add(c.Pickup.directoryConfig, "pickup", c.pickupParser())
	add(c.Replay.directoryConfig, "replay", c.replayParser())
	return watchers
}
