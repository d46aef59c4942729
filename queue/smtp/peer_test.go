package smtp_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	gosmtp "github.com/emersion/go-smtp"
	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A peer is a go-smtp server that records what it accepts.
type peer struct {
	address string
	ended   chan error // how each message's data ended

	mu  sync.Mutex
	got []received
}

type received struct {
	options    gosmtp.MailOptions
	recipients []string
	rcpt       []gosmtp.RcptOptions
	data       string
	login      string
	secure     bool
}

func startPeer(t testing.TB, listener net.Listener, configure func(*gosmtp.Server)) *peer {
	p := &peer{address: listener.Addr().String(), ended: make(chan error, 1000)}
	server := gosmtp.NewServer(gosmtp.BackendFunc(func(c *gosmtp.Conn) (gosmtp.Session, error) {
		return &session{peer: p, conn: c}, nil
	}))
	server.EnableSMTPUTF8, server.EnableDSN, server.MaxLineLength = true, true, 4000
	if configure != nil {
		configure(server)
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	t.Cleanup(func() {
		_, _ = server.Close(), listener.Close()
		serving.Wait()
	})
	return p
}

func (p *peer) messages() []received {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.got)
}

type session struct {
	peer    *peer
	conn    *gosmtp.Conn
	login   string
	current received
}

func (s *session) Reset()                   {}
func (s *session) Logout() error            { return nil }
func (s *session) AuthMechanisms() []string { return []string{"PLAIN", "XOAUTH2"} }

func (s *session) Auth(mechanism string) (sasl.Server, error) {
	if mechanism == "XOAUTH2" {
		return s, nil
	}
	return sasl.NewPlainServer(func(_, user, password string) error {
		s.login = user + ":" + password
		return nil
	}), nil
}

// Next is the server's side of XOAUTH2.
func (s *session) Next(response []byte) (challenge []byte, done bool, err error) {
	s.login = string(response)
	return nil, response != nil, nil
}

func (s *session) Mail(_ string, options *gosmtp.MailOptions) error {
	_, secure := s.conn.TLSConnectionState()
	s.current = received{options: *options, login: s.login, secure: secure}
	return nil
}

func (s *session) Rcpt(to string, options *gosmtp.RcptOptions) error {
	if strings.HasPrefix(to, "nobody@") {
		return &gosmtp.SMTPError{Code: 550, EnhancedCode: gosmtp.EnhancedCode{5, 1, 1}, Message: "No such user"}
	}
	s.current.recipients, s.current.rcpt = append(s.current.recipients, to), append(s.current.rcpt, *options)
	return nil
}

func (s *session) Data(r io.Reader) error {
	data, err := io.ReadAll(r)
	if s.current.data = string(data); err == nil {
		s.peer.mu.Lock()
		s.peer.got = append(s.peer.got, s.current)
		s.peer.mu.Unlock()
	}
	s.peer.ended <- err
	return err
}

// certify returns the settings of a server with that name, and of a client that trusts it.
func certify(t testing.TB, name string) (server, client *tls.Config) {
	t.Helper()
	public, private, keyErr := ed25519.GenerateKey(nil)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	mailtest.Must(t, errors.Join(keyErr, err))
	leaf, err := x509.ParseCertificate(der)
	mailtest.Must(t, err)
	client = &tls.Config{RootCAs: x509.NewCertPool()}
	client.RootCAs.AddCert(leaf)
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}, client
}
