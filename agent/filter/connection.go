package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

const connectionName = "connection-filter"

// ConnectionConfig holds the settings of a [Connection]. The first four are consulted in
// their order here, and the first that names a client decides.
type ConnectionConfig struct {
	// Allow spares clients from every anti-spam agent, but not from the attachment
	// filter. It does not let them relay.
	Allow []IPEntry
	// Block refuses the mail of clients, even if they log in.
	Block []IPEntry
	// AllowProviders and BlockProviders do the same by DNS, for clients that have neither
	// logged in nor may relay. One that fails or is late lists nobody.
	AllowProviders, BlockProviders []DNSList
	// ExemptRecipients get mail from clients that a BlockProvider lists, so that those
	// can ask for help. They are written as in [SenderConfig.Blocked].
	ExemptRecipients []string
	// InternalServers are the addresses and prefixes of your own servers that pass on
	// mail from outside. Their mail is judged by the address in their Received field.
	InternalServers []string

	// MaxEntries limits each of the two lists. An entry takes some 200 bytes. The default
	// is 100,000; negative means no limit.
	MaxEntries int
	// Resolver asks the providers. The default is net.DefaultResolver.
	Resolver Resolver
	// Timeout is how long the providers have to answer. The default is 5 s.
	Timeout time.Duration
	// Now is the clock for expiry. The default is time.Now.
	Now func() time.Time
}

// Connection is the agent "connection-filter", which judges a client by its address. A
// blocked client gets 550 for its first recipient, and the connection is closed.
type Connection struct {
	allow, block   *IPList
	providers      []provider // those that allow come first
	allowProviders int
	exempt         addresses.List
	internal       networks
	dns            dns
}

// NewConnection checks the settings and returns the agent.
func NewConnection(config ConnectionConfig) (*Connection, error) {
	if config.Now == nil {
		config.Now = time.Now
	}
	capacity := limit(config.MaxEntries, 100_000, math.MaxInt)
	allow, allowErr := newIPList("Allow", config.Allow, capacity, config.Now)
	block, blockErr := newIPList("Block", config.Block, capacity, config.Now)
	allowing, allowingErr := newProviders("AllowProviders", config.AllowProviders)
	blocking, blockingErr := newProviders("BlockProviders", config.BlockProviders)
	exempt, exemptErr := addresses.NewList("ExemptRecipients", config.ExemptRecipients)
	internal, internalErr := newNetworks("InternalServers", config.InternalServers)
	dns, dnsErr := newDNS(config.Resolver, config.Timeout, 5*time.Second)
	if err := errors.Join(allowErr, blockErr, allowingErr, blockingErr, exemptErr, internalErr, dnsErr); err != nil {
		return nil, named(connectionName, err)
	}
	return &Connection{
		allow: allow, block: block, providers: slices.Concat(allowing, blocking), allowProviders: len(allowing),
		exempt: exempt, internal: internal, dns: dns,
	}, nil
}

// AllowList returns the list that began as [ConnectionConfig.Allow].
func (c *Connection) AllowList() *IPList { return c.allow }

// BlockList returns the list that began as [ConnectionConfig.Block]. A change counts
// from each client's next MAIL command.
func (c *Connection) BlockList() *IPList { return c.block }

// Name implements [agent.Agent].
func (c *Connection) Name() string { return connectionName }

// Hooks implements [agent.Agent].
func (c *Connection) Hooks() agent.Hooks {
	return agent.Hooks{
		OnConnect: c.onConnect, OnMailCommand: c.onMail, OnRcptToCommand: c.onRcpt, OnEndOfHeaders: c.onHeaders,
		AntiSpam: true,
	}
}

// A standing is what the lists say of an address. If they say nothing, it is zero.
type standing struct {
	allowed    bool
	refusal    string // the reply, if it is blocked
	byProvider bool
	reason     string
}

// visit is the state of one connection.
type visit struct {
	standing standing
	asked    netip.Addr // the address that the providers were last asked about
	answer   standing
}

func (c *Connection) onConnect(_ context.Context, s *agent.Session) error {
	if ip := clientIP(s); !c.internal.contains(ip) {
		if entry, ok := c.allow.match(ip, true); ok {
			s.BypassAntiSpam()
			s.Record(recordAllow, entry.describe("allow"))
		}
	}
	return nil
}

// onMail is the first moment at which it is known whether the client logs in.
func (c *Connection) onMail(ctx context.Context, s *agent.Session) error {
	ip, v := clientIP(s), agent.State[visit](s)
	if !ip.IsValid() || c.internal.contains(ip) {
		return nil
	}
	if v.standing = c.judge(ctx, s, ip); v.standing.allowed {
		s.BypassAntiSpam()
		s.Record(recordAllow, v.standing.reason)
	}
	return nil
}

func (c *Connection) onRcpt(_ context.Context, s *agent.Session, recipient *envelope.Recipient) error {
	st := agent.State[visit](s).standing
	switch {
	case st.refusal == "":
		return nil
	case c.exempts(st, recipient.Address):
		s.Record(recordAllow, st.reason+", but the recipient is exempt")
		return nil
	case len(s.Envelope.Recipients) > 0: // closing would cost the exempt ones their mail
		return because(st.reason, agent.Reject(550, "5.7.1", st.refusal))
	}
	return because(st.reason, agent.Disconnect(550, "5.7.1", st.refusal))
}

// onHeaders judges the mail of an internal server. Its next message may be from anyone,
// so nothing here lasts for the connection.
func (c *Connection) onHeaders(ctx context.Context, m *agent.Mail) error {
	if !c.internal.contains(clientIP(m.Session)) {
		return nil
	}
	from, known := c.internal.origin(m)
	if !known {
		m.Record(recordSkip, "the Received fields name no client beyond the internal servers")
		return nil
	}
	switch st := c.judge(ctx, m.Session, from.ip); {
	case st.allowed:
		m.BypassAntiSpam()
		m.Record(recordAllow, st.reason)
	case st.refusal != "":
		refused := slices.DeleteFunc(m.Envelope.Addresses(), func(a envelope.Address) bool { return c.exempts(st, a) })
		m.RemoveRecipients(because(st.reason, agent.Reject(550, "5.7.1", st.refusal)), refused...)
		if len(m.Envelope.Recipients) > 0 {
			m.Record(recordAllow, st.reason+", but the recipients are exempt")
		}
	}
	return nil
}

func (c *Connection) exempts(st standing, recipient envelope.Address) bool {
	return st.byProvider && c.exempt.Has(recipient)
}

func (c *Connection) judge(ctx context.Context, s *agent.Session, ip netip.Addr) standing {
	if entry, ok := c.allow.match(ip, true); ok {
		return standing{allowed: true, reason: entry.describe("allow")}
	}
	if entry, ok := c.block.match(ip, s.Anonymous()); ok {
		return standing{refusal: fmt.Sprintf("Mail from %s is blocked", ip), reason: entry.describe("block")}
	}
	if !s.Anonymous() || len(c.providers) == 0 {
		return standing{}
	}
	v := agent.State[visit](s)
	if v.asked != ip {
		v.asked, v.answer = ip, c.askProviders(ctx, s, ip)
	}
	return v.answer
}

func (c *Connection) askProviders(ctx context.Context, s *agent.Session, ip netip.Addr) standing {
	for i, l := range c.dns.lookUpAll(ctx, c.providers, ip) {
		switch {
		case l.err != nil:
			s.Record(recordDNSError, fmt.Sprintf("%s could not be asked about %s: %v", l.provider.Name, ip, l.err))
		case !l.answer.IsValid():
		case i < c.allowProviders:
			return standing{allowed: true, reason: l.describe(ip)}
		default:
			text := cmp.Or(l.provider.Text, fmt.Sprintf("Mail from %s is blocked by a DNS list", ip))
			return standing{refusal: text, byProvider: true, reason: l.describe(ip)}
		}
	}
	return standing{}
}
