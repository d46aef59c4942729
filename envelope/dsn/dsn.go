package dsn

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/product"
)

var (
	// ErrNotWanted means that no recipient's NOTIFY asks for a report.
	ErrNotWanted = errors.New("the sender asked for no report")
	// ErrNoSender means that there is nobody to report to: the sender is null or
	// invalid, or the message is itself a report, and answering could start a loop.
	ErrNoSender = errors.New("no sender to report to")
)

// An Action is what happened for one recipient (RFC 3464, 2.3.3).
type Action string

// The actions, from the gravest down.
const (
	Failed    Action = "failed"
	Delayed   Action = "delayed"
	Relayed   Action = "relayed" // passed to a system that will not report success
	Expanded  Action = "expanded"
	Delivered Action = "delivered"
)

// An Outcome is one recipient's entry in a report.
type Outcome struct {
	// Recipient may have an invalid Address, such as the text that a parser found.
	Recipient envelope.Recipient
	Action    Action
	// Status says why. If nil, the action's general code is used.
	Status *envelope.Status
	// RetryUntil is when a delayed message will be given up, if that is known.
	RetryUntil time.Time
}

// A Reporter makes reports. The zero value is ready to use.
type Reporter struct {
	// Hostname names the reporting server. The default is the machine's name.
	Hostname string
	// From is the author that readers see. The default is postmaster@Hostname. Set
	// it to an address in your own domain, or receivers may take reports for spam.
	From envelope.Address
	// MaxOriginalSize is the largest original that is attached whole. Above it,
	// only the header is. The default is 10 MiB; negative means no limit.
	MaxOriginalSize int64
	// Now is the clock. The default is time.Now.
	Now func() time.Time
	// NewID makes the report's Envelope.ID, Message-Id and MIME boundary. The
	// default is a random GUID.
	NewID func() string
}

// Report returns a report on those outcomes that the sender asked to hear of,
// or else [ErrNotWanted] or [ErrNoSender]. The report's body lies partly in that
// of msg, so it is good only as long as that is.
func (r *Reporter) Report(env *envelope.Envelope, msg *envelope.Message, outcomes []Outcome) (*envelope.Envelope, *envelope.Message, error) {
	outcomes, gravest, err := wanted(outcomes)
	if err != nil {
		return nil, nil, err
	}
	if _, err := envelope.ParseAddress(string(env.Sender)); err != nil || isReport(msg) {
		return nil, nil, ErrNoSender
	}
	d, err := r.newDraft()
	if err != nil {
		return nil, nil, err
	}
	d.env, d.msg, d.outcomes, d.wording = env, msg, outcomes, gravest
	report, eightBit, err := d.compose()
	if err != nil {
		return nil, nil, fmt.Errorf("make report: %w", err)
	}
	reportEnv := &envelope.Envelope{
		ID:         d.id,
		Recipients: []envelope.Recipient{{Address: env.Sender, Notify: envelope.NotifyNever}}, // RFC 3461, 6.1
		SMTPUTF8:   !charset.IsASCII(env.Sender + d.from),
		Origin:     envelope.Origin{Channel: envelope.ChannelReport, Source: "DSN"},
	}
	if eightBit {
		reportEnv.Body = envelope.Body8BitMIME
	}
	return reportEnv, report, nil
}

func (r *Reporter) newDraft() (*draft, error) {
	const defaultMaxOriginalSize = 10 << 20
	d := &draft{
		hostname:        cmp.Or(r.Hostname, product.Hostname()),
		maxOriginalSize: cmp.Or(r.MaxOriginalSize, defaultMaxOriginalSize),
		now:             time.Now(),
		id:              product.NewID(),
	}
	if !product.IsDomain(d.hostname) {
		return nil, fmt.Errorf("dsn.Reporter.Hostname %q is not an ASCII domain", d.hostname)
	}
	var err error
	if d.from, err = envelope.ParseAddress(cmp.Or(string(r.From), "postmaster@"+d.hostname)); err != nil {
		return nil, fmt.Errorf("dsn.Reporter.From: %w", err)
	}
	if r.Now != nil {
		d.now = r.Now()
	}
	if r.NewID != nil {
		d.id = r.NewID()
	}
	return d, nil
}

// wanted returns the outcomes that NOTIFY asks for, and the wording of the gravest.
func wanted(all []Outcome) (outcomes []Outcome, gravest wording, err error) {
	for _, o := range all {
		w, known := wordingOf(o.Action)
		if !known {
			return nil, wording{}, fmt.Errorf("make report: unknown action %q", o.Action)
		}
		if !o.Recipient.Notify.Wants(w.notify) {
			continue
		}
		if o.Status == nil {
			o.Status = &envelope.Status{Code: w.code}
		}
		if outcomes = append(outcomes, o); w.gravity > gravest.gravity {
			gravest = w
		}
	}
	if len(outcomes) == 0 {
		return nil, wording{}, ErrNotWanted
	}
	return outcomes, gravest, nil
}

// isReport catches a report that has gained a sender, as one in a Pickup
// directory does from its From field.
func isReport(msg *envelope.Message) bool {
	contentType := strings.ToLower(msg.Header.Get("Content-Type"))
	return strings.HasPrefix(contentType, "multipart/report") && strings.Contains(contentType, "delivery-status")
}
