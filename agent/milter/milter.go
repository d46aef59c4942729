package milter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mailroot/mailroot/agent"
)

// A Fallback says what becomes of mail while a milter is down, too slow or at fault.
type Fallback string

// The fallbacks.
const (
	FallbackDefer  Fallback = "defer"  // 451, so that it is tried again
	FallbackAccept Fallback = "accept" // it goes on unfiltered
	FallbackReject Fallback = "reject" // 554
)

// A Resolver finds a milter's host, as a *[net.Resolver] does.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Config holds the settings for one milter. Only Address must be set.
type Config struct {
	// Name is that of the agent. The default is "milter".
	Name string
	// Network is "tcp", the default, or "unix".
	Network string
	// Address is "host:port", or the path of the socket.
	Address string
	// Fallback is [FallbackDefer] by default.
	Fallback Fallback
	// Timeout is the deadline for connecting, and for each step. A milter that reports
	// progress may take ten times as long, within the pipeline's own Timeout. The default
	// is 30 s; negative means none.
	Timeout time.Duration
	// MaxMessageSize limits a body that the milter sends back, which is held in memory.
	// The default is 64 MiB; negative means no limit.
	MaxMessageSize int64
	// Hostname is the gateway's name, in the macro j. The default is the machine's name.
	Hostname string
	// Macros are sent at the start of a connection, beside the usual ones or in their
	// place, such as "{daemon_name}": "ORIGINATING".
	Macros map[string]string
	// Directories also filters Pickup and Replay mail, on OnSubmittedMessage.
	Directories bool
	// Resolver is used if Address has a host name. The default is [net.DefaultResolver].
	Resolver Resolver
}

// New returns an agent for the milter. It connects only when there is a client or mail,
// so the milter need not be up yet.
func New(config Config) (agent.Agent, error) {
	config.Name = cmp.Or(config.Name, "milter")
	if err := config.complete(); err != nil {
		return nil, fmt.Errorf("%s: %w", config.Name, err)
	}
	f := &filter{config}
	hooks := agent.Hooks{
		OnConnect: f.onConnect, OnEhloCommand: f.onHelo, OnHeloCommand: f.onHelo, OnAuthCommand: f.onAuth,
		OnMailCommand: f.onMail, OnRcptToCommand: f.onRecipient, OnEndOfData: f.onEndOfData,
		OnRsetCommand: f.onReset, OnDisconnect: f.onDisconnect,
	}
	if config.Directories {
		hooks.OnSubmittedMessage = f.onSubmitted
	}
	return agent.New(config.Name, hooks), nil
}

// complete fills in the defaults, and checks the rest.
func (c *Config) complete() error {
	c.Network, c.Fallback = cmp.Or(c.Network, "tcp"), cmp.Or(c.Fallback, FallbackDefer)
	c.Timeout, c.MaxMessageSize = cmp.Or(c.Timeout, 30*time.Second), cmp.Or(c.MaxMessageSize, 64<<20)
	if c.MaxMessageSize < 0 {
		c.MaxMessageSize = math.MaxInt
	}
	if c.Hostname == "" {
		name, _ := os.Hostname()
		c.Hostname = cmp.Or(name, "localhost")
	}
	if c.Resolver == nil {
		c.Resolver = net.DefaultResolver
	}
	if choices := []Fallback{FallbackDefer, FallbackAccept, FallbackReject}; !slices.Contains(choices, c.Fallback) {
		return fmt.Errorf("the Fallback %q is not one of %q", c.Fallback, choices)
	}
	c.Macros = maps.Clone(c.Macros)
	for name, value := range c.Macros {
		if name == "" || len(name+value) > maxMacro || strings.ContainsAny(name+value, "\x00\r\n") {
			return fmt.Errorf("in Macros, %.80q must have a name and be one line of at most %d bytes", name, maxMacro)
		}
	}
	return c.checkAddress()
}

func (c *Config) checkAddress() error {
	switch {
	case c.Address == "":
		return errors.New("the Address is not set: give host:port, or the path of a unix socket")
	case c.Network == "unix":
		return nil
	case c.Network != "tcp":
		return fmt.Errorf(`the Network %q is neither "tcp" nor "unix"`, c.Network)
	}
	host, port, _ := net.SplitHostPort(c.Address)
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 || host == "" {
		return fmt.Errorf(`the Address %q is not host:port; for a socket's path, set Network to "unix"`, c.Address)
	}
	return nil
}

func (c *Config) dial(ctx context.Context) (conn net.Conn, err error) {
	if c.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.Timeout)
		defer cancel()
	}
	var dialer net.Dialer
	if _, err := netip.ParseAddrPort(c.Address); err == nil || c.Network == "unix" {
		return dialer.DialContext(ctx, c.Network, c.Address)
	}
	host, port, _ := net.SplitHostPort(c.Address)
	addresses, err := c.Resolver.LookupNetIP(ctx, "ip", host)
	for _, ip := range addresses {
		if conn, err = dialer.DialContext(ctx, "tcp", net.JoinHostPort(ip.Unmap().String(), port)); err == nil {
			return conn, nil
		}
	}
	return nil, cmp.Or(err, fmt.Errorf("%s has no address", host))
}
