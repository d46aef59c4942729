package milter_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestFallbacks(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "none")
	for fallback, want := range map[milter.Fallback]struct{ reply, delivered, action string }{
		"":                    {"451", "", "defer"},
		milter.FallbackAccept: {"<nil>", "mary@example.com", "skip"},
		milter.FallbackReject: {"554", "", "reject"},
	} {
		agents := []agent.Agent{must(milter.New(milter.Config{Network: "unix", Address: missing, Fallback: fallback}))}
		for _, step := range []string{"O", "C", "H", "M", "R", "L", "B", "E"} {
			agents = append(agents, start(t, script{step: hangUp}).agent(milter.Config{Fallback: fallback}))
		}
		for _, a := range agents {
			g := agenttest.New(t, agent.Config{Agents: []agent.Agent{a}})
			got, err := g.SMTP(agenttest.Stranger, letter, "app@example.com", "mary@example.com")
			got.Expect(t, want.delivered)
			agenttest.Contains(t, fmt.Sprint(err), want.reply)
			agenttest.Lacks(t, fmt.Sprint(err), missing, "127.0.0.1")
			agenttest.Contains(t, g.Decisions(), "milter "+want.action+" the milter at ")
		}
	}
}

func TestEachStepHasADeadline(t *testing.T) {
	for _, step := range []string{"O", "C", "R", "E"} {
		_, err := start(t, script{step: stall}).process(t.Context(), milter.Config{Timeout: 20 * time.Millisecond}, mailtest.Message(t, letter))
		agenttest.Contains(t, fmt.Sprint(err), "timeout")
	}
}

func TestProgressDoesNotLastForEver(t *testing.T) {
	p := &peer{listener: must(net.Listen("tcp", "127.0.0.1:0"))}
	defer p.stop()
	p.serving.Go(func() {
		conn, err := p.listener.Accept()
		if err != nil {
			return
		}
		for err == nil {
			_, err = io.WriteString(conn, packets("p"))
		}
		_ = conn.Close()
	})
	_, err := p.process(t.Context(), milter.Config{Timeout: 10 * time.Millisecond}, mailtest.Message(t, letter))
	agenttest.Contains(t, fmt.Sprint(err), "timeout")
}

func TestOwnFailuresAlwaysDefer(t *testing.T) {
	for _, fallback := range []milter.Fallback{milter.FallbackAccept, milter.FallbackReject} {
		p, config, msg := start(t, script{"E": stall}), milter.Config{Fallback: fallback, Timeout: -1}, mailtest.Message(t, letter)
		ctx, shutDown := context.WithCancel(t.Context())
		go func() {
			<-p.stalled
			shutDown()
		}()
		if _, err := p.process(ctx, config, msg); !errors.Is(err, context.Canceled) {
			t.Errorf("on shutdown: %v", err)
		}
		msg.Body = envelope.NewBodyAt(strings.NewReader("cut"), 100)
		if _, err := p.process(t.Context(), config, msg); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("with a body that cannot be read: %v", err)
		}
	}
}

type hosts map[string][]netip.Addr

func (h hosts) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	return h[host], nil
}

func TestAddresses(t *testing.T) {
	dir := must(os.MkdirTemp("", "milter")) //nolint:usetesting // The path of a socket must be short.
	defer func() { _ = os.RemoveAll(dir) }()
	tag := script{"E": packets("hX-Scanned|yes|", "c")}
	local, remote := listen("unix", filepath.Join(dir, "s"), tag), start(t, tag)
	defer local.stop()
	address := netip.MustParseAddrPort(remote.listener.Addr().String())
	named := milter.Config{Address: fmt.Sprint("filter.test:", address.Port()), Resolver: hosts{"filter.test": {address.Addr()}}, Directories: true}
	for _, a := range []agent.Agent{local.agent(milter.Config{}), must(milter.New(named))} {
		agenttest.Contains(t, agenttest.New(t, agent.Config{Agents: []agent.Agent{a}}).Drop(letter).To(t, "mary@example.com").Text, "X-Scanned: yes")
	}
	named.Directories = false
	agenttest.Lacks(t, agenttest.New(t, agent.Config{Agents: []agent.Agent{must(milter.New(named))}}).Drop(letter).To(t, "mary@example.com").Text, "X-Scanned")
}

func TestBadSettings(t *testing.T) {
	for want, config := range map[string]milter.Config{
		"milter: the Address is not set": {},
		"rspamd: the Network":            {Name: "rspamd", Network: "udp", Address: "localhost:1"},
		"is not host:port":               {Address: "/run/milter.sock"},
		"the Address \"localhost:0\"":    {Address: "localhost:0"},
		"the Fallback":                   {Address: "localhost:1", Fallback: "ignore"},
		"in Macros":                      {Address: "localhost:1", Macros: map[string]string{"j": "a\x00b"}},
	} {
		_, err := milter.New(config)
		agenttest.Contains(t, fmt.Sprint(err), want)
	}
}

func TestASpareAnswerIsNotTakenForTheNextMessage(t *testing.T) {
	const silent = 0x1000 | 0x2000 | 0x4000 | 0x8000 | 0x10000 | 0x40000 | 0x80000 | 0x80 // it answers only at the end
	p := start(t, script{
		"O": packets("O" + number(6) + number(0x1ff) + number(silent)),
		"C": "", "H": "", "M": "", "R": "", "T": "", "L": "", "N": "", "B": "",
		"E": packets("hX-Scanned|yes|", "c", "d"),
	})
	r, out := connect(t, p.agent(milter.Config{}))
	defer r.Disconnect(t.Context())
	for range 2 {
		mailtest.Must(t, transact(t, r, "mary@example.com"))
	}
	if n := len(out.Messages()); n != 2 {
		t.Errorf("%d of 2 messages were passed on", n)
	}
}

func TestASpareAnswerWithinAMessageIsAFault(t *testing.T) {
	_, err := start(t, script{"N": packets("c", "c"), "E": packets("r")}).process(t.Context(), milter.Config{}, mailtest.Message(t, letter))
	agenttest.Contains(t, fmt.Sprint(err), "more than was asked")
}
