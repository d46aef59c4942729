package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/maildir"
	"github.com/mailroot/mailroot/queue/smtp"
	"github.com/mailroot/mailroot/replay"
)

// A hopConfig has one of SMTP, Drop and Maildir. With none, the default hop
// delivers into the drop directory.
type hopConfig struct {
	queue.Hop
	// Rate is in messages a minute. Zero is no limit.
	Rate    int
	SMTP    *smtpConfig
	Drop    *dropConfig
	Maildir *maildir.Transport
	DKIM    *signerConfig
}

type smtpConfig struct {
	smtp.Config
	// MX must be said, so that a forgotten smart host does not send mail straight out.
	MX       bool
	Password secret
	OAuth2   *oauthConfig `toml:"oauth2"`
	CAFile   string
	certificateConfig
}

type dropConfig struct {
	Dir   string
	Quota int64
	Perm  fs.FileMode
}

type certificateConfig struct {
	CertFile, KeyFile string
}

func (c *config) defaultHop() *hopConfig {
	if c.Hops == nil {
		c.Hops = map[string]*hopConfig{}
	}
	hop := cmp.Or(c.Hops[envelope.DefaultHop], &hopConfig{})
	if c.Hops[envelope.DefaultHop] = hop; hop.SMTP == nil && hop.Drop == nil && hop.Maildir == nil {
		hop.Drop = &dropConfig{}
	}
	return hop
}

// setSmartHost keeps the default hop's other SMTP settings, such as its login.
func (c *config) setSmartHost(address string) {
	hop := c.defaultHop()
	hop.SMTP, hop.Drop, hop.Maildir = cmp.Or(hop.SMTP, &smtpConfig{}), nil, nil
	hop.SMTP.SmartHost, hop.SMTP.MX = address, false
}

func (g *gateway) hops() (map[string]queue.Hop, error) {
	g.cfg.defaultHop()
	hops := map[string]queue.Hop{}
	for name, settings := range g.cfg.Hops {
		hop := settings.Hop
		var err error
		if hop.Transport, err = g.transport(settings); err != nil {
			return nil, usagef("hops.%s: %w", name, withKeys(err))
		}
		if settings.Rate > 0 {
			hop.Limiter = pickup.PerMinute(settings.Rate)
			hop.Limiter.SetBurst(1 + settings.Rate/60) // a provider's limit must hold in the first minute too
		}
		hops[name] = hop
	}
	for _, route := range g.cfg.Pipeline.Routes {
		if _, ok := hops[cmp.Or(route.Hop, envelope.DefaultHop)]; !ok {
			return nil, usagef("the route for %q names the hop %q, which is not in [hops]", route.AddressSpace, route.Hop)
		}
	}
	return hops, nil
}

func (g *gateway) transport(hop *hopConfig) (envelope.Transport, error) {
	if g.inspecting {
		return envelope.TransportFunc(sendNothing), nil
	}
	transport, err := g.destination(hop)
	if err != nil || hop.DKIM == nil {
		return transport, err
	}
	if transport, err = g.signing(hop.DKIM, transport); err != nil {
		return nil, fmt.Errorf("dkim: %w", err)
	}
	return transport, nil
}

func sendNothing(context.Context, *envelope.Envelope, *envelope.Message) error {
	return envelope.ErrUnavailable
}

func (g *gateway) destination(hop *hopConfig) (envelope.Transport, error) {
	switch smtp, drop, local := hop.SMTP != nil, hop.Drop != nil, hop.Maildir != nil; {
	case smtp && !drop && !local:
		return g.smtpClient(hop.SMTP)
	case drop && !smtp && !local:
		return &replay.DropDirectory{Dir: g.cfg.dir(hop.Drop.Dir, "drop"), Quota: hop.Drop.Quota, Perm: hop.Drop.Perm}, nil
	case local && !smtp && !drop:
		transport := *hop.Maildir
		transport.Root = g.cfg.dir(transport.Root, "maildir")
		return transport, nil
	}
	return nil, errors.New("give it exactly one of smtp, drop and maildir")
}

func (g *gateway) smtpClient(s *smtpConfig) (_ envelope.Transport, err error) {
	if s.MX == (s.SmartHost != "") {
		return nil, errors.New("set either smart_host or mx = true")
	}
	settings := s.Config
	settings.Hostname, settings.Logger = cmp.Or(s.Hostname, g.cfg.Hostname), g.logger
	if settings.Password, err = g.cfg.secret("password", s.Password); err != nil {
		return nil, err
	}
	if s.OAuth2 != nil {
		if settings.Token, err = g.cfg.tokenSource(s.OAuth2); err != nil {
			return nil, err
		}
	}
	if settings.TLSConfig, err = g.cfg.clientTLS(s); err != nil {
		return nil, err
	}
	client, err := smtp.New(settings)
	if err != nil {
		return nil, err
	}
	g.closers = append(g.closers, client)
	return client, nil
}

func (c *config) clientTLS(s *smtpConfig) (*tls.Config, error) {
	settings := &tls.Config{}
	if s.CAFile != "" {
		roots, err := os.ReadFile(c.file(s.CAFile))
		if err != nil {
			return nil, err
		}
		if settings.RootCAs = x509.NewCertPool(); !settings.RootCAs.AppendCertsFromPEM(roots) {
			return nil, fmt.Errorf("%s holds no PEM certificate", s.CAFile)
		}
	}
	if s.certificateConfig != (certificateConfig{}) {
		certificate, err := c.certificate(s.certificateConfig)
		if err != nil {
			return nil, err
		}
		settings.Certificates = []tls.Certificate{certificate}
	}
	return settings, nil
}

// certificate reads a certificate, whose file may also hold the key.
func (c *config) certificate(files certificateConfig) (tls.Certificate, error) {
	certificate, err := tls.LoadX509KeyPair(c.file(files.CertFile), c.file(cmp.Or(files.KeyFile, files.CertFile)))
	if err != nil {
		return certificate, fmt.Errorf("cert_file and key_file: %w", err)
	}
	return certificate, nil
}
