package main

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/mailroot/mailroot/queue/admin"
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
	q := tracking.Query{Text: cmd.Text, Limit: cmd.Limit}
	if cmd.NewerThan.Duration > 0 {
		q.Since = time.Now().Add(-cmd.NewerThan.Duration)
	}
	history, err := cmd.search(ctx, c, q)
	if err == nil && len(history.Items) == 0 {
		return errors.New("the tracking log has no such message")
	}
	return err
}

// search asks a running gateway, which has its latest lines still in memory, and
// otherwise reads the files.
func (cmd *trackCommand) search(ctx context.Context, c *config, q tracking.Query) (admin.List[admin.Event], error) {
	if live, _ := cmd.liveClient(ctx, c); live != nil { // whoever may not use the socket may still read the files
		params := request{"text": {q.Text}, "limit": {strconv.Itoa(q.Limit)}, "since": {q.Since.Format(time.RFC3339)}}
		return call(live, http.MethodGet, "history", params, showHistory)
	}
	history := admin.List[admin.Event]{Items: []admin.Event{}}
	events, err := tracking.Search(ctx, c.logsDir(), q)
	if err != nil {
		return history, err
	}
	for _, e := range events {
		history.Items = append(history.Items, admin.NewEvent(e))
	}
	if cmd.JSON {
		return history, printJSON(history)
	}
	showHistory(history)
	return history, nil
}
