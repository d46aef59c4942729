package smtp_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue/smtp"
)

// limitedServer turns away all but its first connections, and refuses a message of
// more than 100 lines without hearing it out.
func limitedServer(connections int32) func(context.Context, string, string) (net.Conn, error) {
	var dialed atomic.Int32
	return func(context.Context, string, string) (net.Conn, error) {
		client, server := net.Pipe()
		go func() {
			defer func() { _ = server.Close() }()
			if dialed.Add(1) > connections {
				fmt.Fprint(server, "421 4.7.0 too many connections\r\n")
				return
			}
			fmt.Fprint(server, "220 ready\r\n")
			for lines, count := bufio.NewScanner(server), 0; lines.Scan(); {
				switch line := lines.Text(); {
				case line == "DATA":
					count = 1
					fmt.Fprint(server, "354 go on\r\n")
				case count == 0 || line == ".":
					count = 0
					time.Sleep(10 * time.Millisecond)
					fmt.Fprint(server, "250 ok\r\n")
				case count > 100:
					fmt.Fprint(server, "552 5.3.4 too big\r\n")
					return
				default:
					count++
				}
			}
		}()
		return client, nil
	}
}

func TestCallersShareTheConnectionsThatAServerAllows(t *testing.T) {
	for connections, want := range map[int32]string{2: "ok", 0: "4.4.1"} {
		synctest.Test(t, func(t *testing.T) {
			client := newClient(t, smtp.Config{SmartHost: "localhost:25", Dial: limitedServer(connections)})
			var callers sync.WaitGroup
			for range 8 {
				callers.Go(func() {
					for range 10 {
						if got := outcome(sendHello(t.Context(), t, client, "a@example.net")); !strings.Contains(got, want) {
							t.Errorf("with %d connections, got %s", connections, got)
						}
					}
				})
			}
			callers.Wait()
		})
	}
}

func TestARefusalInTheMiddleOfTheDataIsHeard(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := newClient(t, smtp.Config{SmartHost: "localhost:25", Dial: limitedServer(1)})
		msg := mailtest.Message(t, hello+strings.Repeat("a line\n", 20_000))
		if got := outcome(client.Send(t.Context(), mailtest.Envelope("", "a@example.net"), msg)); !strings.Contains(got, "5.3.4") {
			t.Errorf("got %s", got)
		}
	})
}
