package postfixtest

import (
	"net"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// A Sink is Postfix's smtp-sink, which accepts mail and discards it.
type Sink struct {
	Addr string
	// Done is closed when the sink has ended.
	Done <-chan struct{}
}

// StartSink starts a sink that ends after count messages, or with the test if count
// is 0. It does not answer the last of them.
func StartSink(t testing.TB, count int) *Sink {
	t.Helper()
	var args []string
	if os.Geteuid() == 0 {
		args = append(args, "-u", "nobody")
	}
	if count > 0 {
		args = append(args, "-M", strconv.Itoa(count))
	}
	const backlog = "256"
	address := freeAddress(t)
	p := startListener(t, address, mailtest.Require(t, "smtp-sink"), append(args, address, backlog)...)
	return &Sink{Addr: address, Done: p.done}
}

type process struct {
	cmd  *exec.Cmd
	done chan struct{}
}

// startListener returns once the program takes connections at address.
func startListener(t testing.TB, address, program string, args ...string) *process {
	t.Helper()
	p := &process{exec.Command(program, args...), make(chan struct{})}
	mailtest.Must(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // a signal is how it usually ends
		close(p.done)
	}()
	t.Cleanup(p.stop)
	for limit := time.After(time.Minute); ; {
		if conn, err := net.Dial("tcp", address); err == nil {
			mailtest.Must(t, conn.Close())
			return p
		}
		select {
		case <-p.done:
			t.Fatalf("%s ended with %v", p.cmd, p.cmd.ProcessState)
		case <-limit:
			t.Fatalf("%s does not listen", p.cmd)
		case <-time.After(2 * time.Millisecond):
		}
	}
}

func (p *process) stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	<-p.done
}

func freeAddress(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	mailtest.Must(t, err)
	mailtest.Must(t, listener.Close())
	return listener.Addr().String()
}
