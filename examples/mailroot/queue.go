package main

import (
	"context"
	"fmt"
	"net/http"
	"strconv"

	"github.com/alecthomas/kong"

	"github.com/mailroot/mailroot/queue/admin"
)

type queueCommand struct {
	clientFlags

	Summary summaryCommand `cmd:"" help:"Count entries by hop and state, with each hop's last error."`
	List    listCommand    `cmd:"" help:"List entries, oldest first."`
	Show    showCommand    `cmd:"" help:"Show one entry's recipients, errors and header."`
	Badmail badmailCommand `cmd:"" help:"List the messages that could be neither sent nor returned."`

	Suspend  verbCommand     `cmd:"" help:"Stop entries from being delivered."`
	Resume   verbCommand     `cmd:"" help:"Let suspended entries go on."`
	Retry    verbCommand     `cmd:"" help:"Try entries now."`
	Resubmit verbCommand     `cmd:"" help:"Send waiting entries through the pipeline again."`
	Release  verbCommand     `cmd:"" help:"Let quarantined, poison and unreachable entries go on."`
	Redirect redirectCommand `cmd:"" help:"Move entries to another hop."`
	Remove   verbCommand     `cmd:"" help:"Delete entries, with no report."`
	Bounce   verbCommand     `cmd:"" help:"Delete entries, with a report to each sender."`
	Export   exportCommand   `cmd:"" help:"Copy entries to files that Replay takes back."`

	SuspendHop hopCommand `cmd:"" help:"Stop all deliveries to a hop."`
	ResumeHop  hopCommand `cmd:"" help:"Let a hop's deliveries go on."`
}

// filterFlags are pointers, so that an empty value reaches the API, which refuses
// it. Left out, it would widen the filter.
type filterFlags struct {
	ID              []string `group:"Filter" sep:"none" help:"A queue or envelope ID. It can be repeated."`
	State           []string `group:"Filter" sep:"none" help:"submitted, ready, retry, suspended, unreachable, quarantined, poison, badmail or damaged. It can be repeated."`
	Hop             *string  `group:"Filter" placeholder:"NAME" help:"The next hop."`
	Sender          *string  `group:"Filter" placeholder:"ADDRESS" help:"The envelope sender; '<>' is the null one."`
	SenderDomain    *string  `group:"Filter" placeholder:"DOMAIN" help:"The sender's domain."`
	Recipient       *string  `group:"Filter" placeholder:"ADDRESS" help:"Any one recipient."`
	RecipientDomain *string  `group:"Filter" placeholder:"DOMAIN" help:"The domain of any one recipient."`
	OlderThan       *string  `group:"Filter" placeholder:"AGE" help:"Queued longer ago than this, such as 15m, 4h or 2d."`
	NewerThan       *string  `group:"Filter" placeholder:"AGE" help:"Queued more recently than this."`
	Error           *string  `group:"Filter" placeholder:"TEXT" help:"Part of the last error, or of why it is held."`
	Account         *string  `group:"Filter" placeholder:"NAME" help:"The login that sent it."`
	Text            *string  `group:"Filter" placeholder:"TEXT" help:"Part of the subject, the Message-Id or an address."`
}

func (f *filterFlags) request() request {
	params := request{}
	for name, values := range map[string][]string{"id": f.ID, "state": f.State} {
		if len(values) > 0 {
			params[name] = values
		}
	}
	for name, value := range map[string]*string{
		"hop": f.Hop, "sender": f.Sender, "sender_domain": f.SenderDomain, "recipient": f.Recipient, "recipient_domain": f.RecipientDomain,
		"older_than": f.OlderThan, "newer_than": f.NewerThan, "error": f.Error, "account": f.Account, "text": f.Text,
	} {
		if value != nil {
			params.Set(name, *value)
		}
	}
	return params
}

type pageFlags struct {
	Limit int    `default:"100" help:"The most to list, up to 10,000."`
	After string `placeholder:"ID" help:"Go on after this one."`
}

func (f pageFlags) addTo(params request) request {
	if params.Set("limit", strconv.Itoa(f.Limit)); f.After != "" {
		params.Set("after", f.After)
	}
	return params
}

type summaryCommand struct{ filterFlags }

func (cmd *summaryCommand) Run(ctx context.Context, q *queueCommand) error {
	return query(ctx, &q.clientFlags, "summary", cmd.request(), showSummary)
}

type listCommand struct {
	filterFlags
	pageFlags
}

func (cmd *listCommand) Run(ctx context.Context, q *queueCommand) error {
	return query(ctx, &q.clientFlags, "entries", cmd.addTo(cmd.request()), showEntries)
}

type showCommand struct {
	ID string `arg:"" help:"The entry's ID, as list prints it."`
}

func (cmd *showCommand) Run(ctx context.Context, q *queueCommand) error {
	return query(ctx, &q.clientFlags, "entry", request{"id": {cmd.ID}}, showEntry)
}

type badmailCommand struct{ pageFlags }

func (cmd *badmailCommand) Run(ctx context.Context, q *queueCommand) error {
	return query(ctx, &q.clientFlags, "badmail", cmd.addTo(request{}), showBadmail)
}

// A verbCommand is the verb of the same name in the API.
type verbCommand struct {
	filterFlags
	All    bool `help:"Act on every entry, if there is no filter."`
	DryRun bool `help:"Only count the entries that it would act on."`
}

func (cmd *verbCommand) verbRequest() request {
	params := cmd.request()
	params.Set("all", strconv.FormatBool(cmd.All))
	params.Set("dry_run", strconv.FormatBool(cmd.DryRun))
	return params
}

func (cmd *verbCommand) Run(ctx context.Context, q *queueCommand, k *kong.Context) error {
	return q.steer(ctx, k.Selected().Name, cmd.verbRequest())
}

func (q *queueCommand) steer(ctx context.Context, verb string, params request) error {
	return q.connectOr(ctx, (*gateway).openToSteer, func(c *client) error {
		result, err := call(c, http.MethodPost, verb, params, func(r admin.Result) { showResult(verb, r) })
		if err == nil && result.InFlight > 0 {
			return fmt.Errorf("%d were still being delivered and were left alone; run this again", result.InFlight)
		}
		return err
	})
}

type redirectCommand struct {
	verbCommand
	To string `required:"" placeholder:"HOP" help:"The hop to move them to."`
}

func (cmd *redirectCommand) Run(ctx context.Context, q *queueCommand) error {
	params := cmd.verbRequest()
	params.Set("to", cmd.To)
	return q.steer(ctx, "redirect", params)
}

type hopCommand struct {
	Name string `arg:"" help:"The hop."`
}

func (cmd *hopCommand) Run(ctx context.Context, q *queueCommand, k *kong.Context) error {
	verb := k.Selected().Name
	return q.connect(ctx, func(c *client) error { return c.change(verb, request{"hop": {cmd.Name}}, verb+" "+cmd.Name+": done") })
}
