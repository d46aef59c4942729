package agent

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/product"
)

// Config holds the settings of a [Pipeline]. The zero value passes mail to the
// default hop.
type Config struct {
	// Agents are in order of priority, and all start enabled.
	Agents []Agent

	// Domains are the accepted domains. A key is "example.com", or "*.example.com"
	// for that domain and all below it. The most specific key wins.
	Domains map[string]DomainKind
	// Directory resolves recipients in the internal domains, or in every domain if
	// Domains is empty. Without one, every address is taken as it is.
	Directory Directory
	// Routes choose each recipient's hop. Without any, everything goes to the default
	// hop; with some, a recipient that matches none is unreachable.
	Routes []Route
	// TrustedHops are the hops inside the organization. On the way to any other, the
	// X-MS-Exchange-Organization-* and X-MS-Exchange-Forest-* fields are removed.
	TrustedHops []string

	// Quarantine is where [Pipeline.Then] and a [Receiver] put quarantined mail. If it
	// is nil, they defer. A queue holds what Process quarantines by itself.
	//
	// A queue needs its pipeline before it exists, so to hold mail in that same queue,
	// give an [envelope.TransportFunc] that closes over the queue's variable.
	Quarantine envelope.Transport
	// ReportAnonymous lets anonymous SMTP mail that an agent rejects after the 250 go
	// back in a report. By default it is quarantined, as the sender may be forged.
	ReportAnonymous bool
	// Reporter makes the few reports that the pipeline's caller cannot.
	Reporter dsn.Reporter

	// Timeout is the deadline for each call of a hook, and each look-up while
	// resolving. One that is still running a second later is abandoned. The default is
	// 2 minutes, well within an SMTP client's patience; negative means none.
	Timeout time.Duration
	// MaxAbandoned is how many abandoned hooks of one agent may still be running.
	// From then on, mail for that agent is deferred without calling it. The default
	// is 100; negative means no limit.
	MaxAbandoned int
	// MaxCopies is how many forks and submissions one message may lead to before it
	// is deferred. Each is held in memory. The default is 10,000; negative means no limit.
	MaxCopies int
	// MaxRecipients is how many addresses one group or mailbox may lead to before it
	// fails with 5.5.3. The default is 50,000; negative means no limit.
	MaxRecipients int
	// MaxHops is how many Received fields a message may have before it fails with
	// 5.4.6 as a loop. The default is 30; negative means no limit.
	MaxHops int

	// Tracing writes snapshots of chosen senders' mail. It is off by default.
	Tracing Tracing
	// OnEvent is told of each decision, resolution, fork and submission.
	OnEvent func(envelope.Event)
	// Logger gets crashes and faults that no caller hears of. Nil logs nothing.
	Logger *slog.Logger
	// Now is the clock for events and snapshots. The default is time.Now.
	Now func() time.Time
	// NewID names messages that come without an ID. The default is a random GUID.
	NewID func() string
}

// A Pipeline raises the events on its agents, and resolves and routes mail. It is
// safe for concurrent use, and needs neither starting nor closing.
type Pipeline struct {
	config       Config
	organization Organization
	routes       *domainTable[[]Route] // nil if there are none
	trusted      map[string]bool
	lookups      *stand  // the directory's place under supervision
	tracer       *tracer // nil if tracing is off

	mu      sync.Mutex // guards members, and their enabled flags
	members []*member  // in order of priority
	lineup  atomic.Pointer[lineup]
}

// NewPipeline checks the settings and returns a pipeline.
func NewPipeline(config Config) (*Pipeline, error) {
	p := &Pipeline{config: withDefaults(config), trusted: map[string]bool{}, lookups: &stand{agent: &member{}}}
	var err error
	if p.organization, err = newOrganization(config.Domains, config.Directory); err != nil {
		return nil, err
	}
	if p.routes, err = newRouteTable(config.Routes); err != nil {
		return nil, err
	}
	if p.tracer, err = newTracer(&p.config); err != nil {
		return nil, err
	}
	for _, hop := range config.TrustedHops {
		p.trusted[hopName(hop)] = true
	}
	for i, a := range config.Agents {
		if err := p.enrol(a); err != nil {
			return nil, fmt.Errorf("agent %d: %w", i+1, err)
		}
	}
	p.publish()
	return p, nil
}

func withDefaults(c Config) Config {
	c.Timeout = cmp.Or(c.Timeout, 2*time.Minute)
	c.MaxAbandoned = cmp.Or(c.MaxAbandoned, 100)
	c.MaxCopies = cmp.Or(c.MaxCopies, 10_000)
	c.MaxRecipients = cmp.Or(c.MaxRecipients, 50_000)
	c.MaxHops = cmp.Or(c.MaxHops, 30)
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	if c.NewID == nil {
		c.NewID = product.NewID
	}
	return c
}

// exceeds reports whether n is past a limit, of which a negative one is no limit.
func exceeds(n, limit int) bool { return limit >= 0 && n > limit }

// Organization returns the accepted domains and the directory.
func (p *Pipeline) Organization() *Organization { return &p.organization }

func (p *Pipeline) newEvent(kind envelope.EventKind, stage envelope.Stage, env *envelope.Envelope, msg *envelope.Message) envelope.Event {
	e := envelope.NewEvent(kind, stage, env, msg)
	e.Time = p.config.Now()
	return e
}

func (p *Pipeline) emit(e envelope.Event) {
	defer func() {
		if cause := recover(); cause != nil {
			p.config.Logger.Error("OnEvent panicked", "kind", e.Kind, "id", e.ID, "panic", cause)
		}
	}()
	p.config.OnEvent(e)
}
