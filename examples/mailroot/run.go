package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/mailroot/mailroot/agent"
)

type runCommand struct {
	placeFlags
	Smarthost string    `placeholder:"HOST:PORT" help:"Deliver by SMTP to this host, rather than into the drop directory."`
	Once      bool      `help:"Take in what is there, try each queued message once, print a summary and exit."`
	Rate      *int      `placeholder:"N" help:"Files a minute over both directories (default 100; 0 is unlimited)."`
	IIS       bool      `name:"iis" help:"Take Pickup files of any name and un-stuff leading dots, as IIS does."`
	Listen    string    `placeholder:"ADDR" help:"Take mail over SMTP on this address."`
	Accept    []string  `placeholder:"DOMAIN" help:"Take mail from anyone for this domain. It can be repeated."`
	RelayFrom []network `placeholder:"CIDR" help:"Let clients in this network send to any domain. It can be repeated."`
	Admin     string    `placeholder:"ADDR" help:"Serve the Queue Viewer, the API and metrics on this address."`
}

// settings lays the flags over the configuration.
func (r *runCommand) settings() (*config, error) {
	c, err := r.load()
	if err != nil {
		return nil, err
	}
	c.Rate, c.IIS, c.Admin.Listen = cmp.Or(r.Rate, c.Rate), r.IIS || c.IIS, cmp.Or(r.Admin, c.Admin.Listen)
	if r.Smarthost != "" {
		c.setSmartHost(r.Smarthost)
	}
	if r.Listen != "" {
		c.Listener.Listen = []string{r.Listen}
	}
	if len(r.Accept) > 0 {
		domains := map[string]agent.DomainKind{}
		for _, domain := range r.Accept {
			domains[domain] = cmp.Or(c.Pipeline.Domains[domain], agent.Authoritative)
		}
		c.Pipeline.Domains = domains
	}
	if len(r.RelayFrom) > 0 {
		c.Listener.Relay.Networks = nil
	}
	for _, n := range r.RelayFrom {
		c.Listener.Relay.Networks = append(c.Listener.Relay.Networks, n.prefix)
	}
	return c, c.validate()
}

func (r *runCommand) Run(ctx context.Context) (err error) {
	c, err := r.settings()
	if err != nil {
		return err
	}
	paceCollector(len(c.Listener.Listen)+len(c.Listener.ListenTLS) > 0)
	// A shared store has no lock that would keep a second gateway from this one's files.
	if conn, err := dialControl(ctx, c.controlDir()); err == nil {
		return errors.Join(fmt.Errorf("%s: %w", c.queueDir(), errRunning), conn.Close())
	}
	g := newGateway(c)
	defer func() { err = errors.Join(err, g.close()) }()
	if err := g.makeDirectories(); err != nil {
		return err
	}
	if err := g.open(); err != nil {
		return err
	}
	if c.Queue.Postgres.URL != "" && c.hasDiskQueue() {
		g.logger.Warn("the disk queue is not read while the store is shared; export any mail that it holds", "dir", c.queueDir())
	}
	if r.Once {
		return g.once(ctx)
	}
	return g.serve(ctx)
}

// serve runs until ctx ends or a part fails.
func (g *gateway) serve(ctx context.Context) error {
	g.warnOfIdleListener()
	tasks, err := g.adminServer()
	if err != nil {
		return err
	}
	listeners, err := g.listeners()
	if err != nil {
		return err
	}
	tasks = append(append(tasks, listeners...), g.queue.Run)
	switch control, err := g.controlServer(ctx, g.cfg.controlDir()); {
	case errors.Is(err, errRunning):
		return err
	case err != nil:
		g.logger.Warn("no control socket, so the queue and pipeline commands cannot reach this gateway", "error", err)
	default:
		tasks = append(tasks, control)
	}
	for _, w := range g.watchers() {
		tasks = append(tasks, w.Run)
	}
	g.logger.Info("running", "root", g.cfg.Root)
	return runAll(ctx, tasks)
}

func runAll(ctx context.Context, tasks []task) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, t := range tasks {
		group.Go(func() error { return t(ctx) })
	}
	return group.Wait()
}
