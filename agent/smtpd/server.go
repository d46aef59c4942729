package smtpd

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/product"
)

// A Server takes mail over SMTP. Only Transport must be set. It can serve several
// listeners at once, which share its limits. It must not be changed or copied once it
// has begun to serve.
type Server struct {
	// Transport gets the accepted mail. It should be a queue that has the same
	// Pipeline, or the result of [agent.Pipeline.Then], since the server raises no
	// categorizer event itself.
	Transport envelope.Transport
	// Pipeline has the agents, the accepted domains and the directory. If it is nil,
	// only clients that may relay can send mail.
	Pipeline *agent.Pipeline
	// Hostname stands in the greeting and in Received fields. The default is the
	// machine's name.
	Hostname string
	// Postmaster gets the mail for a bare <postmaster>, from any client, and for the
	// postmaster of an accepted domain whom the directory lacks. The default is
	// postmaster at the accepted domain that Hostname is in, or else at the first
	// authoritative or internal-relay domain in alphabetical order.
	Postmaster envelope.Address

	// TLSConfig turns on STARTTLS, and is needed for [Server.ServeTLS].
	TLSConfig *tls.Config
	// RequireTLS refuses mail over a connection that is not encrypted. A public mail
	// exchanger must leave it off (RFC 3207, 4).
	RequireTLS bool
	// Authenticator turns on AUTH, which is offered only under TLS. A client that
	// logs in may relay, unless Relay denies it.
	Authenticator Authenticator
	// RequireAuth refuses all mail, even for the accepted domains, from a client that
	// has neither logged in nor may relay.
	RequireAuth bool

	// Relay says who else may send to any domain. The default is nobody.
	Relay Relay
	// RefuseNetworks are greeted with a 554, before any agent hears of them.
	RefuseNetworks []netip.Prefix
	// TrustedNetworks are the organization's own mail servers, whose messages keep
	// their X-MS-Exchange-Organization-* and X-MS-Exchange-Forest-* fields. It does
	// not let them relay.
	TrustedNetworks []netip.Prefix

	// MaxMessageSize is the largest message, as sent. Each connection may hold that
	// much in SpoolDir. The default is 36 MiB; negative means no limit.
	MaxMessageSize int64
	// MaxHeaderSize is the largest header, which is read into memory. The default is
	// 256 KiB; negative means no limit.
	MaxHeaderSize int
	// MaxRecipients is how many one message may have. The rest get a 452, which has
	// the client send them apart. The default is 200; negative means no limit.
	MaxRecipients int
	// MaxConnections is how many may be open at once. Each takes a file descriptor, and
	// another for a large message. The default is 2,000; negative means no limit.
	MaxConnections int
	// MaxConnectionsPerAddress is that limit for one IPv4 address or IPv6 /64. The
	// default is 50, with none for loopback, where a proxy may stand for many clients.
	// A value that is set holds for loopback too; negative means no limit.
	MaxConnectionsPerAddress int
	// MaxErrors is how many 5xx replies, since the last accepted message, end a
	// connection. Refused recipients count only for anonymous clients. The default is
	// 20; negative means no limit.
	MaxErrors int
	// MaxFailedLogins is how many end a connection. The default is 3; negative means
	// no limit.
	MaxFailedLogins int
	// MaxFailedLoginsPerAddress is how many one address may make in ten minutes, after
	// which it cannot log in for the rest of that time. The default is 30. Loopback and
	// negative values are treated as for MaxConnectionsPerAddress.
	MaxFailedLoginsPerAddress int

	// Timeout is how long a client has for a whole command or a TLS handshake, and how
	// far its data may fall behind a pace of 1 KiB a second. The default is 5 minutes
	// (RFC 5321, 4.5.3.2.7); negative means none.
	Timeout time.Duration
	// SessionTimeout is how long a connection may go on giving commands without a
	// message being accepted. The default is 30 minutes; negative means none.
	SessionTimeout time.Duration
	// ShutdownTimeout is how long messages under way may take once the context of Serve
	// has ended. The default is 10 s; negative means no limit. A client that is cut off
	// sends its message again.
	ShutdownTimeout time.Duration

	// SpoolDir holds messages too large for memory while they come in. The default is
	// [os.TempDir], which on some systems is itself in memory.
	SpoolDir string
	// ProtocolLog gets each command and reply as a line of CSV, without credentials or
	// message data. Each Write is one line, but for the first, which is the preamble.
	// Writes do not overlap, and hold up mail while they run. Nil logs nothing.
	ProtocolLog io.Writer
	// OnEvent is told of each accepted message ([envelope.EventReceive]), and of each
	// refused sender, recipient or message ([envelope.EventFail] for good,
	// [envelope.EventDefer] for now), all with [envelope.StageSMTP].
	OnEvent func(envelope.Event)
	// Logger gets failed logins, and faults whose cause the client is not told. Nil
	// logs nothing.
	Logger *slog.Logger
	// Now is the clock for stamps, events and the protocol log. The default is time.Now.
	Now func() time.Time

	once    sync.Once
	service *service
	err     error
}

// A service is a Server's settings with their defaults, and what its listeners share.
type service struct {
	*Server
	pipeline   *agent.Pipeline
	hostname   string
	postmaster envelope.Address // empty if there is none
	logger     *slog.Logger
	now        func() time.Time

	maxMessageSize               int64
	maxHeaderSize, maxRecipients int
	maxErrors, maxFailedLogins   int
	timeout, sessionTimeout      time.Duration
	shutdownTimeout              time.Duration

	connections  *connectionCount
	failedLogins *loginCount
	memory       memoryBudget
	largeHeaders *semaphore.Weighted // of largeHeaderMemory
	handovers    *semaphore.Weighted // of maxLargeHandovers
	log          *protocolLog        // nil if it is off
}

func (s *Server) start() (*service, error) {
	s.once.Do(func() {
		if s.err = s.check(); s.err == nil {
			s.service, s.err = newService(s)
		}
	})
	return s.service, s.err
}

func (s *Server) check() error {
	if s.Transport == nil {
		return errors.New("no Transport is set: give the server a queue, or a pipeline's Then")
	}
	if s.Hostname != "" && !product.IsDomain(s.Hostname) {
		return fmt.Errorf("the Hostname %.300q is not an ASCII domain name", s.Hostname)
	}
	if _, err := envelope.ParseAddress(string(s.Postmaster)); s.Postmaster != "" && err != nil {
		return fmt.Errorf("the Postmaster: %w", err)
	}
	if c := s.TLSConfig; c != nil && len(c.Certificates) == 0 && c.GetCertificate == nil && c.GetConfigForClient == nil {
		return errors.New("the TLSConfig has no certificate: set Certificates or GetCertificate")
	}
	return errors.Join(s.Relay.check(), checkNetworks("RefuseNetworks", s.RefuseNetworks),
		checkNetworks("TrustedNetworks", s.TrustedNetworks), checkSpoolDir(s.SpoolDir))
}

func newService(s *Server) (*service, error) {
	v := &service{
		Server:   s,
		pipeline: s.Pipeline,
		hostname: cmp.Or(s.Hostname, product.Hostname()),
		logger:   cmp.Or(s.Logger, slog.New(slog.DiscardHandler)),
		now:      s.Now,

		maxMessageSize:  cmp.Or(s.MaxMessageSize, 36<<20),
		maxHeaderSize:   cmp.Or(s.MaxHeaderSize, 256<<10),
		maxRecipients:   cmp.Or(s.MaxRecipients, 200),
		maxErrors:       cmp.Or(s.MaxErrors, 20),
		maxFailedLogins: cmp.Or(s.MaxFailedLogins, 3),
		timeout:         cmp.Or(s.Timeout, 5*time.Minute),
		sessionTimeout:  cmp.Or(s.SessionTimeout, 30*time.Minute),
		shutdownTimeout: cmp.Or(s.ShutdownTimeout, 10*time.Second),

		connections:  newConnectionCount(cmp.Or(s.MaxConnections, 2000), newAddressLimit(s.MaxConnectionsPerAddress, 50)),
		failedLogins: newLoginCount(newAddressLimit(s.MaxFailedLoginsPerAddress, 30)),
		largeHeaders: semaphore.NewWeighted(largeHeaderMemory),
		handovers:    semaphore.NewWeighted(maxLargeHandovers),
	}
	if v.now == nil {
		v.now = time.Now
	}
	if v.pipeline == nil {
		var err error
		if v.pipeline, err = agent.NewPipeline(agent.Config{}); err != nil {
			return nil, err
		}
	}
	if s.ProtocolLog != nil {
		v.log = &protocolLog{out: s.ProtocolLog, now: v.now, logger: v.logger}
	}
	v.postmaster = cmp.Or(s.Postmaster, defaultPostmaster(v.pipeline.Organization(), v.hostname))
	if network, open := s.Relay.openNetwork(); open {
		v.logger.Warn("every client that can reach the listener may relay", "network", network)
	}
	return v, nil
}

// exceeds reports whether n is past a limit, of which a negative one is no limit.
func exceeds[T ~int | ~int64](n, limit T) bool { return limit >= 0 && n > limit }

// catch is deferred around a call to the host, and makes a panic there an error.
func catch(err *error, setting string) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("the %s panicked: %v", setting, cause)
	}
}
