package milter_test

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const letter = "From: app@example.com\nTo: mary@example.com\nSubject: Invoice\n\nPlease pay.\n"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Answers that are no packets.
const (
	hangUp = "hang up"
	stall  = "stall"
)

func number(n int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }

// packets frames each text, in which | stands for NUL.
func packets(texts ...string) (wire string) {
	for _, text := range texts {
		wire += number(len(text)) + strings.ReplaceAll(text, "|", "\x00")
	}
	return wire
}

// A script maps the start of a command to the bytes that answer it. Any other command
// that needs an answer gets "continue".
type script map[string]string

func (s script) answer(command string) string {
	for start, answer := range s {
		if strings.HasPrefix(command, start) {
			return answer
		}
	}
	switch command[0] {
	case 'O':
		return packets("O" + number(6) + number(0x1ff) + number(0))
	case 'D', 'A', 'Q':
		return ""
	}
	return packets("c")
}

// A peer is a milter that follows a script.
type peer struct {
	listener net.Listener
	stalled  chan struct{} // gets a value at each stall
	serving  sync.WaitGroup
	mu       sync.Mutex
	heard    []string
}

func listen(network, address string, s script) *peer {
	p := &peer{listener: must(net.Listen(network, address)), stalled: make(chan struct{}, 10)}
	p.serving.Go(func() {
		for conn, err := p.listener.Accept(); err == nil; conn, err = p.listener.Accept() {
			p.serving.Go(func() { p.serve(conn, s) })
		}
	})
	return p
}

func start(t *testing.T, s script) *peer {
	p := listen("tcp", "127.0.0.1:0", s)
	t.Cleanup(func() { p.stop() })
	return p
}

func (p *peer) serve(conn net.Conn, s script) {
	defer func() { _ = conn.Close() }()
	for size := uint32(0); binary.Read(conn, binary.BigEndian, &size) == nil; {
		data, _ := io.ReadAll(io.LimitReader(conn, int64(size)))
		command := strings.ReplaceAll(string(data), "\x00", "|")
		if len(data) == 0 || size > 1<<16 { // as libmilter does
			return
		}
		p.mu.Lock()
		p.heard = append(p.heard, command)
		p.mu.Unlock()
		answer, last := strings.CutSuffix(s.answer(command), hangUp)
		if answer == stall {
			p.stalled <- struct{}{}
		} else if _, _ = io.WriteString(conn, answer); last {
			return
		}
	}
}

// stop returns the commands, one on each line. It waits until the agent has closed every
// connection, so a test that leaves one open never ends.
func (p *peer) stop() string {
	_ = p.listener.Close()
	p.serving.Wait()
	return strings.Join(p.heard, "\n")
}

// steps returns the code of each command but the macros.
func (p *peer) steps() (codes string) {
	p.stop()
	for _, command := range p.heard {
		codes += strings.Trim(command[:1], "D")
	}
	return codes
}

func (p *peer) agent(config milter.Config) agent.Agent {
	config.Network, config.Address = p.listener.Addr().Network(), p.listener.Addr().String()
	config.Hostname, config.Directories = "gateway.example.com", true
	return must(milter.New(config))
}

func (p *peer) gateway(t *testing.T, config milter.Config) *agenttest.Gateway {
	return agenttest.New(t, agent.Config{Agents: []agent.Agent{p.agent(config)}})
}

// process takes a message through the milter as Pickup mail for Mary and John.
func (p *peer) process(ctx context.Context, config milter.Config, msg *envelope.Message) ([]agent.Result, error) {
	env := mailtest.Envelope("app@example.com", "mary@example.com", "john@example.com")
	env.Origin.Channel = envelope.ChannelPickup
	return must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{p.agent(config)}})).Process(ctx, env, msg)
}

// connect returns a connection from a client that has said EHLO.
func connect(t *testing.T, agents ...agent.Agent) (*agent.Receiver, *pickuptest.Recorder) {
	out := &pickuptest.Recorder{}
	client := agent.Client{Remote: netip.MustParseAddrPort("[2001:db8::1]:16706"), Local: netip.MustParseAddrPort("192.0.2.1:25"), Source: "edge"}
	r := must(agent.NewPipeline(agent.Config{Agents: agents})).NewReceiver(client, out)
	mailtest.Must(t, r.Connect(t.Context()))
	mailtest.Must(t, r.Ehlo(t.Context(), "client.example.org"))
	return r, out
}

// transact sends the letter to those recipients that are accepted.
func transact(t *testing.T, r *agent.Receiver, recipients ...envelope.Address) error {
	ctx, env, msg := t.Context(), mailtest.Envelope("app@example.com"), mailtest.Message(t, letter)
	if err := r.Mail(ctx, env); err != nil {
		return err
	}
	for _, address := range recipients {
		if recipient := (envelope.Recipient{Address: address}); r.Rcpt(ctx, &recipient) == nil {
			env.Recipients = append(env.Recipients, recipient)
		}
	}
	mailtest.Must(t, r.Data(ctx))
	mailtest.Must(t, r.EndOfHeaders(ctx, msg.Header))
	return r.EndOfData(ctx, msg.Body)
}
