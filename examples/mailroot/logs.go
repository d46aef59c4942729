package main

import (
	"io"

	"github.com/mailroot/mailroot/queue/tracking"
)

type logsConfig struct {
	tracking.Config
	Dir      string
	Tracking *bool
	Hostname hidden
}

func (c *config) logsDir() string { return c.dir(c.Logs.Dir, "logs") }

func (g *gateway) logSettings() tracking.Config {
	settings := g.cfg.Logs.Config
	settings.Hostname, settings.Logger = g.cfg.Hostname, g.logger
	return settings
}

func (g *gateway) openTracking() (err error) {
	if !isOn(g.cfg.Logs.Tracking) {
		return nil
	}
	if g.tracking, err = tracking.Open(g.cfg.logsDir(), g.logSettings()); err == nil {
		g.observers, g.closers = append(g.observers, g.tracking.Record), append(g.closers, g.tracking)
	}
	return err
}

func (g *gateway) openProtocolLog() (io.Writer, error) {
	log, err := tracking.OpenWriter(g.cfg.logsDir(), "RECV", g.logSettings())
	if err == nil {
		g.closers = append(g.closers, log)
	}
	return log, err
}
