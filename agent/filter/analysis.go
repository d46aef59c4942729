package filter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/envelope"
)

const (
	analysisName     = "protocol-analysis"
	maxBlockDuration = 48 * time.Hour
	spamLevel        = 7 // the SCL from which a message counts against its client
)

// ProtocolAnalysisConfig holds the settings of a [ProtocolAnalysis].
type ProtocolAnalysisConfig struct {
	// Connection is the filter whose block list gets the worst clients, and whose clock
	// and InternalServers are used. It must be in the pipeline too. Without it nobody
	// is blocked, and an event says who would be.
	Connection *Connection
	// BlockAt is the lowest level, from 1 to 9, at which a client is blocked. The default
	// is 7. Lower ones can block a server for its DNS and HELO alone.
	BlockAt int
	// BlockDuration is how long for. The default is 24 h, and the most is 48 h. Negative
	// blocks nobody, and leaves only the event.
	BlockDuration time.Duration
	// MinMessages is how many messages a client must send before its level is more than
	// 0. The default is 20.
	MinMessages int
	// MaxClients is how many clients are remembered, at some 300 bytes each. The one that
	// has been silent longest makes room. The default is 100,000; negative means no limit.
	MaxClients int
	// Resolver finds reverse names. The default is net.DefaultResolver.
	Resolver Resolver
	// Timeout is for that look-up. The default is 5 s.
	Timeout time.Duration
}

// ProtocolAnalysis is the agent "protocol-analysis". It gives each anonymous client a
// sender reputation level from 0 to 9, by the SCL that [Content] gave its messages, its
// HELO names, its reverse name and the unknown recipients that it tried. An IPv6 client is
// its /64. Levels live in memory only, and no client is ever probed.
type ProtocolAnalysis struct {
	config     ProtocolAnalysisConfig
	internal   networks
	dns        dns
	reputation *reputation
}

// NewProtocolAnalysis checks the settings and returns the agent.
func NewProtocolAnalysis(config ProtocolAnalysisConfig) (*ProtocolAnalysis, error) {
	config.BlockAt, config.MinMessages = cmp.Or(config.BlockAt, 7), cmp.Or(config.MinMessages, 20)
	config.BlockDuration = cmp.Or(config.BlockDuration, 24*time.Hour)
	dns, err := newDNS(config.Resolver, config.Timeout, 5*time.Second)
	if config.BlockAt < 1 || config.BlockAt > maxLevel {
		err = errors.Join(err, fmt.Errorf("%s: %d is not from 1 to 9", "BlockAt", config.BlockAt))
	}
	if config.BlockDuration > maxBlockDuration {
		err = errors.Join(err, fmt.Errorf("%s: %v is more than %v", "BlockDuration", config.BlockDuration, maxBlockDuration))
	}
	if config.MinMessages < 0 {
		err = errors.Join(err, fmt.Errorf("%s: %d is negative", "MinMessages", config.MinMessages))
	}
	if err != nil {
		return nil, named(analysisName, err)
	}
	a := &ProtocolAnalysis{config: config, dns: dns, reputation: &reputation{
		capacity: limit(config.MaxClients, 100_000, math.MaxInt), minMessages: config.MinMessages, blockAt: config.BlockAt,
	}}
	if config.Connection != nil {
		a.internal = config.Connection.internal
	}
	return a, nil
}

// Level returns a client's level. It starts again at 0 once it has reached BlockAt.
func (a *ProtocolAnalysis) Level(ip netip.Addr) int { return a.reputation.level(clientNetwork(ip)) }

// Name implements [agent.Agent].
func (a *ProtocolAnalysis) Name() string { return analysisName }

// Hooks implements [agent.Agent].
func (a *ProtocolAnalysis) Hooks() agent.Hooks {
	return agent.Hooks{
		OnEndOfHeaders: a.onHeaders, OnEndOfData: a.onData, OnReject: a.onReject,
		OnRsetCommand: a.settle, OnDisconnect: a.settle, AntiSpam: true,
	}
}

// watch is the state of one connection.
type watch struct {
	open    bool // a message is under way, and has not been counted
	from    netip.Addr
	sample  sample
	guessed bool // an unknown recipient was refused since the last message

	asked   netip.Addr // whose reverse names these are
	names   []string
	unknown bool // DNS failed
}

// seen is the state of one message, which all its forks share.
type seen struct{ done bool }

func (a *ProtocolAnalysis) onHeaders(ctx context.Context, m *agent.Mail) error {
	s, once := m.Session, agent.State[seen](m)
	if once.done || !s.Anonymous() {
		return nil
	}
	once.done = true
	_ = a.settle(ctx, s) // a message that was deleted met no later event
	from, known := a.internal.origin(m)
	if !known {
		return nil
	}
	w := agent.State[watch](s)
	w.open, w.from = true, from.ip
	w.sample = sample{helo: addresses.FoldDomain(from.helo), forged: forgedHelo(from, m.Organization()), guessed: w.guessed}
	w.sample.unnamed, w.guessed = a.lacksName(ctx, s, w, from), false
	return nil
}

func (a *ProtocolAnalysis) onData(ctx context.Context, m *agent.Mail) error {
	return a.settle(ctx, m.Session)
}

func (a *ProtocolAnalysis) onReject(ctx context.Context, s *agent.Session, reply *envelope.Status) error {
	// An internal server's refused recipients may belong to any of its clients.
	if reply.Enhanced == "5.1.1" && !a.internal.contains(clientIP(s)) {
		agent.State[watch](s).guessed = true
	}
	return a.settle(ctx, s)
}

// settle counts the connection's last message, if it has not been counted.
func (a *ProtocolAnalysis) settle(_ context.Context, s *agent.Session) error {
	scl, _ := strconv.Atoi(s.Property(propertySCL)) // none is as good as 0
	if scl > 0 {
		s.SetProperty(propertySCL, "")
	}
	w := agent.State[watch](s)
	if !w.open {
		return nil
	}
	w.open, w.sample.spam = false, scl >= spamLevel
	network := clientNetwork(w.from)
	if reason, bad := a.reputation.add(network, w.sample); bad {
		a.block(s, network, reason)
	}
	return nil
}

func (a *ProtocolAnalysis) block(s *agent.Session, network netip.Prefix, reason string) {
	c, duration := a.config.Connection, a.config.BlockDuration
	if c == nil || duration < 0 {
		s.Record(recordSkip, fmt.Sprintf("%s would be blocked: %s", network, reason))
		return
	}
	entry := IPEntry{Network: network.String(), Expires: c.block.now().Add(duration), Reason: reason, Automatic: true}
	if err := c.block.Add(entry); err != nil {
		s.Record(recordSkip, fmt.Sprintf("%s could not be blocked (%v): %s", network, err, reason))
		return
	}
	s.Record(recordBlock, fmt.Sprintf("%s is blocked for %v: %s", network, duration, reason))
}

// forgedHelo reports whether a client gave another's address, or one of our domains.
func forgedHelo(from peer, organization *agent.Organization) bool {
	if claimed := parseLiteral(from.helo); claimed.IsValid() {
		return claimed != from.ip
	}
	return organization.Domain(strings.TrimSuffix(from.helo, ".")) != ""
}

// lacksName reports whether the DNS says that the client's name is not the one it gave.
func (a *ProtocolAnalysis) lacksName(ctx context.Context, s *agent.Session, w *watch, from peer) bool {
	if w.asked != from.ip {
		ctx, cancel := context.WithTimeout(ctx, a.dns.timeout)
		defer cancel()
		names, err := ask(ctx, a.dns.resolver.LookupAddr, from.ip.String())
		if w.asked, w.names, w.unknown = from.ip, names, err != nil; w.unknown {
			s.Record(recordDNSError, fmt.Sprintf("the reverse name of %s is not known: %v", from.ip, err))
		}
	}
	helo := addresses.FoldDomain(from.helo)
	return !w.unknown && !slices.ContainsFunc(w.names, func(name string) bool { return addresses.FoldDomain(name) == helo })
}
