package smtp_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue/smtp"
)

var smoothSession = []string{"220 ready", "250 mx", "250 ok", "250 ok", "354 go on", "250 queued"}

// pipeTo returns a dialer for a server in memory. It gives the replies in turn and
// then falls silent, and reports what else it heard once the client hangs up.
func pipeTo(replies []string, heard chan<- string) func(context.Context, string, string) (net.Conn, error) {
	return func(context.Context, string, string) (net.Conn, error) {
		near, far := net.Pipe()
		go func() {
			reader := bufio.NewReader(far)
			for i, reply := range replies {
				for line, err := "", error(nil); i > 0 && err == nil && (line == "" || reply == "250 queued" && line != ".\r\n"); {
					line, err = reader.ReadString('\n')
				}
				_, _ = io.WriteString(far, reply+"\r\n")
			}
			rest, _ := io.ReadAll(reader)
			heard <- string(rest)
		}()
		return near, nil
	}
}

func TestEveryStepHasADeadline(t *testing.T) {
	for step, want := range []string{"unavailable 4.4.1", "unavailable 4.4.1", "whole 4.4.2", "whole 4.4.2", "whole 4.4.2", "whole 4.4.2"} {
		synctest.Test(t, func(t *testing.T) {
			client := newClient(t, smtp.Config{SmartHost: "localhost:25", Dial: pipeTo(smoothSession[:step], make(chan string, 1))})
			start, limit := time.Now(), 5*time.Minute
			if step == len(smoothSession)-1 {
				limit *= 2
			}
			if got := outcome(sendHello(t.Context(), t, client, "a@example.net")); got != want || time.Since(start) != limit {
				t.Errorf("step %d: got %s after %v", step, got, time.Since(start))
			}
		})
	}
}

func TestHandshakeHasADeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, start := newClient(t, smtp.Config{SmartHost: "localhost:465", Dial: pipeTo(nil, make(chan string, 1))}), time.Now()
		if got := outcome(sendHello(t.Context(), t, client, "a@example.net")); got != "unavailable 4.7.5" || time.Since(start) != 30*time.Second {
			t.Errorf("got %s after %v", got, time.Since(start))
		}
	})
}

func TestContextEndsEveryStep(t *testing.T) {
	for step := range smoothSession {
		synctest.Test(t, func(t *testing.T) {
			client := newClient(t, smtp.Config{SmartHost: "localhost:25", Dial: pipeTo(smoothSession[:step], make(chan string, 1))})
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			start := time.Now()
			err := sendHello(ctx, t, client, "a@example.net")
			if !errors.Is(err, context.DeadlineExceeded) || outcome(err) != "whole 4.4.2" || time.Since(start) != time.Second {
				t.Errorf("step %d: got %v after %v", step, err, time.Since(start))
			}
		})
	}
}

func TestIdleConnectionIsClosed(t *testing.T) {
	for setting, want := range map[time.Duration]time.Duration{0: 30 * time.Second, -1: 0} {
		synctest.Test(t, func(t *testing.T) {
			heard, start := make(chan string, 1), time.Now()
			client := newClient(t, smtp.Config{SmartHost: "localhost:25", IdleTimeout: setting, Dial: pipeTo(smoothSession, heard)})
			mailtest.Must(t, sendHello(t.Context(), t, client, "a@example.net"))
			// The server does not answer QUIT, which costs a second.
			if rest := <-heard; !strings.HasPrefix(rest, "QUIT") || time.Since(start) != want+time.Second {
				t.Errorf("heard %q after %v", rest, time.Since(start))
			}
		})
	}
}
