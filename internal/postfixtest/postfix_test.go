package postfixtest

import (
	"net"
	"os"
	"testing"
	"time"
)

func TestMaildropReachesTheRelayHost(t *testing.T) {
	sink := StartSink(t, 1)
	postfix := New(t, Config{RelayHost: sink.Addr})
	postfix.Sendmail(t, "s@example.com", []byte("To: a@example.net\n\nhello\n"))
	if waiting, err := os.ReadDir(postfix.Maildrop); len(waiting) != 1 {
		t.Fatalf("the maildrop holds %v, error %v", waiting, err)
	}
	postfix.Start(t)
	select {
	case <-sink.Done:
	case <-time.After(time.Minute):
		t.Fatal("nothing arrived")
	}
	postfix.Stop()
	for limit := time.Now().Add(time.Minute); time.Now().Before(limit); {
		conn, err := net.Dial("tcp", postfix.Addr)
		if err != nil {
			return
		}
		_, _ = conn.Read(make([]byte, 1)) // until a daemon that is on its way out hangs up
		_ = conn.Close()
	}
	t.Error("a daemon still listens after Stop")
}
