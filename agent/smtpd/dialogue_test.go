package smtpd_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/smtpd"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// TestDialogues plays the files in testdata. Each line begins with one of these words:
//
//	with NAME...     settings from the table below, before the first connect
//	connect [R [L]]  a new connection, which seems to be from address R to address L
//	C: TEXT          a line to send; lines in a row go in one write
//	raw "TEXT"       bytes to send, as a Go string
//	S: TEXT          the start of the reply's last line
//	line TEXT        exactly the next line of the reply
//	tls              a TLS handshake
//	hello            the greeting and EHLO
//	secure           STARTTLS and another EHLO
//	begin            MAIL, RCPT and DATA, all accepted
//	hangup, closed   the client closes the connection; the server has closed it
//	got TEXT         the next delivery: sender, recipients, and the relay rule in brackets
//	M: TEXT          a line of that delivery, of which all or none are given
//
// {{TEXT}} is TEXT in base64, with | for NUL. Every delivery must have its "got".
func TestDialogues(t *testing.T) {
	files, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatalf("no dialogues: %v", err)
	}
	for _, file := range files {
		t.Run(strings.TrimSuffix(filepath.Base(file), ".txt"), func(t *testing.T) {
			t.Parallel()
			script, err := os.ReadFile(file)
			mailtest.Must(t, err)
			play(t, string(script))
		})
	}
}

type setup struct {
	*smtpd.Server
	agent.Config
}

var settings = map[string]func(*setup){
	"no-tls":       func(s *setup) { s.TLSConfig, s.Authenticator = nil, nil },
	"require-tls":  func(s *setup) { s.RequireTLS = true },
	"require-auth": func(s *setup) { s.RequireAuth = true },
	"no-domains":   func(s *setup) { s.Domains = map[string]agent.DomainKind{} },
	"postmaster":   func(s *setup) { s.Postmaster = "mary@example.net" },
	"elsewhere":    func(s *setup) { s.Hostname = "host.example.org" },
	"agent":        func(s *setup) { s.Agents = []agent.Agent{scriptedAgent()} },
	"moody":        func(s *setup) { s.Transport = moody{s.Transport} },
	"small":        func(s *setup) { s.MaxMessageSize, s.MaxHeaderSize, s.Server.MaxRecipients = 200, 60, 2 },
	"patient":      func(s *setup) { s.MaxErrors, s.MaxFailedLogins = -1, -1 },
	"strict":       func(s *setup) { s.MaxErrors, s.MaxFailedLoginsPerAddress = 3, 4 },
	"crowded":      func(s *setup) { s.MaxConnections, s.MaxConnectionsPerAddress = 4, 1 },
	"domains": func(s *setup) {
		s.Domains = map[string]agent.DomainKind{"example.net": agent.Authoritative, "mail.example": agent.InternalRelay,
			"*.partner.example": agent.ExternalRelay, "bücher.example": agent.InternalRelay, "xn--caf-dma.example": agent.InternalRelay}
	},
	"directory": func(s *setup) {
		s.Directory = agent.DirectoryFunc(func(_ context.Context, address envelope.Address) (agent.Entry, error) {
			switch address.Local() {
			case "mary":
				return agent.Entry{}, nil
			case "outage":
				return agent.Entry{}, errors.New("the directory is down")
			}
			return agent.Entry{}, agent.ErrNotFound
		})
	},
	"rules": func(s *setup) {
		s.Relay = smtpd.Relay{
			Networks:       networks("192.0.2.0/24", "::ffff:203.0.113.0/120", "fe80::/10"),
			LocalAddresses: []netip.AddrPort{netip.MustParseAddrPort("10.0.0.1:0"), netip.MustParseAddrPort("0.0.0.0:2525")},
			DenyNetworks:   networks("192.0.2.128/25"),
			DenyAccounts:   []string{"Guest"},
		}
		s.RefuseNetworks, s.TrustedNetworks = networks("192.0.2.66/32"), networks("198.51.100.99/32")
	},
}

// moody is a transport that does what the sender's name says.
type moody struct{ next envelope.Transport }

func (m moody) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	full := &envelope.Status{Code: 552, Enhanced: "5.2.2", Text: "Mailbox full\r\n250 OK"}
	switch env.Sender.Local() {
	case "refuse":
		return full
	case "mixed":
		return envelope.RecipientErrors{nil, full}
	case "error":
		return errors.New("a secret path")
	case "panic":
		panic("in the transport")
	}
	return m.next.Send(ctx, env, msg)
}

// scriptedAgent does what the client's words say, and turns a=b@c into a@b.
func scriptedAgent() agent.Agent {
	obey := func(word string) error {
		switch word {
		case "reject":
			return agent.Reject(550, "5.7.1", "Blocked")
		case "disconnect":
			return agent.Disconnect(554, "5.7.1", "Go away")
		case "discard":
			return agent.Discard("unwanted")
		case "error":
			return errors.New("a secret path")
		case "panic":
			panic("in a hook")
		}
		return nil
	}
	return agent.New("scripted", agent.Hooks{
		OnConnect: func(_ context.Context, s *agent.Session) error {
			return obey(map[uint16]string{1: "reject", 2: "error"}[s.Remote.Port()])
		},
		OnEhloCommand:         func(_ context.Context, s *agent.Session) error { return obey(s.Helo) },
		OnEndOfAuthentication: func(_ context.Context, s *agent.Session) error { return obey(s.Account) },
		OnMailCommand:         func(_ context.Context, s *agent.Session) error { return obey(s.Envelope.Sender.Local()) },
		OnRcptToCommand: func(_ context.Context, _ *agent.Session, r *envelope.Recipient) error {
			if user, domain, found := strings.Cut(r.Address.Local(), "="); found {
				r.Address = envelope.Address(user + "@" + domain)
			}
			return obey(r.Address.Local())
		},
		OnEndOfHeaders: func(_ context.Context, m *agent.Mail) error { return obey(m.Message.Header.Get("X-Header")) },
		OnEndOfData:    func(_ context.Context, m *agent.Mail) error { return obey(m.Message.Header.Get("X-Data")) },
		OnReject: func(_ context.Context, s *agent.Session, _ *envelope.Status) error {
			return obey(strings.TrimPrefix(s.Helo, "on-reject-"))
		},
	})
}

type player struct {
	*client
	t        *testing.T
	setup    setup
	cert     mailtest.LocalCertificate
	box      *inbox
	listener disguise
	stop     func()

	unsent    string
	claimed   int    // deliveries
	unread    string // of the last one
	comparing bool   // the last word was M:
}

var (
	encoded = regexp.MustCompile(`\{\{.*?\}\}`)
	varying = regexp.MustCompile(`[0-9a-f]{8}-[0-9a-f-]{27}|TLS 1\.3\s+TLS_\w+`)
)

func play(t *testing.T, script string) {
	p := &player{t: t, cert: mailtest.NewLocalCertificate(t)}
	p.setup.Server, p.box = newServer(t)
	p.setup.TLSConfig = p.cert.Server
	at := 0
	defer func() {
		if t.Failed() {
			t.Logf("at line %d", at)
		}
	}()
	for line := range strings.Lines(script) {
		at++
		line = encoded.ReplaceAllStringFunc(strings.TrimSuffix(line, "\n"), func(text string) string {
			return encode(strings.ReplaceAll(strings.Trim(text, "{}"), "|", "\x00"))
		})
		if word, text, _ := strings.Cut(line, " "); word != "" && word != "#" {
			p.step(word, text)
		}
	}
	p.step("hangup", "")
	p.stop()
	if got := p.box.all(); len(got) > p.claimed {
		t.Errorf("also delivered: %q", got[p.claimed].text)
	}
}

func (p *player) step(word, text string) {
	if word != "C:" && word != "raw" && p.unsent != "" {
		p.write(p.unsent)
		p.unsent = ""
	}
	if word != "M:" && p.comparing && p.unread != "" {
		p.t.Fatalf("the message goes on with %q", p.unread)
	}
	p.comparing = word == "M:"
	switch word {
	case "with":
		for name := range strings.FieldsSeq(text) {
			settings[name](&p.setup)
		}
	case "connect":
		p.connect(strings.Fields(text))
	case "C:":
		p.unsent += text + "\r\n"
	case "raw":
		raw, err := strconv.Unquote(text)
		mailtest.Must(p.t, err)
		p.unsent += raw
	case "S:":
		p.expect(text)
	case "line":
		p.same(p.line(), text)
	case "tls":
		p.handshake(p.cert.Client)
	case "hello":
		p.greet()
	case "secure":
		p.startTLS(p.cert.Client)
	case "begin":
		p.begin()
	case "hangup":
		_ = p.conn.Close()
	case "closed":
		p.closed()
	case "got":
		p.claim(text)
	case "M:":
		p.messageLine(text)
	default:
		p.t.Fatalf("unknown word %q", word)
	}
}

func (p *player) same(got, want string) {
	if got != want {
		p.t.Fatalf("got %q, want %q", got, want)
	}
}

func (p *player) connect(addresses []string) {
	if p.stop == nil {
		p.setup.Pipeline = newPipeline(p.t, p.setup.Config)
		p.listener = disguise{listen(p.t), make(chan [2]string, 1)}
		p.stop = run(p.t, p.setup.Serve, p.listener)
	}
	as := [2]string{"198.51.100.7:4000", "198.51.100.1:25"}
	copy(as[:], addresses)
	p.listener.next <- as
	p.client = dial(p.t, p.listener.Addr().String())
}

func (p *player) claim(want string) {
	got := p.box.all()
	if p.claimed == len(got) {
		p.t.Fatal("nothing more was delivered")
	}
	d := got[p.claimed]
	p.claimed, p.unread = p.claimed+1, d.text
	summary := fmt.Sprintf("<%s>", d.env.Sender)
	for _, address := range d.env.Addresses() {
		summary += " " + string(address)
	}
	p.same(summary+" ["+d.env.Origin.RelayRule+"]", want)
}

// messageLine compares with folds undone, and with * for a GUID or a cipher.
func (p *player) messageLine(want string) {
	line, rest, whole := strings.Cut(strings.ReplaceAll(p.unread, "\r\n ", " "), "\r\n")
	if !whole {
		p.t.Fatalf("the message ends with %q, want %q", line, want)
	}
	if p.unread = rest; want != "Received: ..." || !strings.HasPrefix(line, "Received: ") {
		p.same(varying.ReplaceAllString(line, "*"), want)
	}
}
