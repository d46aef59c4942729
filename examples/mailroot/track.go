package main

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/tracking"
)

type trackCommand struct {
	clientFlags
	Text      string   `arg:"" help:"An address, a Message-Id, a file's name, an ID, or part of a subject."`
	NewerThan duration `placeholder:"AGE" help:"Only messages with an event since then, such as 4h or 2d."`
	Limit     int      `default:"100" help:"The most messages to show, the latest first."`
}

func (cmd *trackCommand) Run(ctx context.Context) error {
	c, err := cmd.load()
	if err != nil {
		return err
	}
	params := request{"text": {cmd.Text}, "limit": {strconv.Itoa(cmd.Limit)}}
	if cmd.NewerThan.Duration > 0 {
		params.Set("since", time.Now().Add(-cmd.NewerThan.Duration).Format(time.RFC3339))
	}
	search := func(c *client) error {
		history, err := call(c, http.MethodGet, "history", params, showHistory)
		if err == nil && len(history.Items) == 0 {
			return errors.New("the tracking log has no such message")
		}
		return err
	}
	// A running gateway has its latest lines still in memory. Whoever may not use its socket may still read the files.
	if live, _ := cmd.liveClient(ctx, c); live != nil {
		return search(live)
	}
	return cmd.standIn(ctx, c, (*gateway).openLogsOnly, search)
}

// openLogsOnly reads the log's files, with an empty queue in place of the real
// one, which may be locked or out of reach.
func (g *gateway) openLogsOnly() (err error) {
	g.history = func(ctx context.Context, text string, since, until time.Time, limit int) ([]envelope.Event, error) {
		return tracking.Search(ctx, g.cfg.logsDir(), tracking.Query{Text: text, Since: since, Until: until, Limit: limit})
	}
	if g.queue, err = queue.Open("", queue.Config{Store: queue.MemoryStore(), Transport: envelope.TransportFunc(sendNothing)}); err == nil {
		g.closers = append(g.closers, g.queue)
	}
	return err
}
