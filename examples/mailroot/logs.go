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

func (g *gateway) openTracking() error {
	if !isOn(g.cfg.Logs.Tracking) {
		return nil
	}
	log, err := tracking.Open(g.cfg.logsDir(), g.logSettings())
	if err == nil {
		g.history, g.observers, g.closers = log.History, append(g.observers, log.Record), append(g.closers, log)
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
