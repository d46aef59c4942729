package smtp_test

import (
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postfixtest"
	"github.com/mailroot/mailroot/queue/smtp"
)

func TestThroughPostfix(t *testing.T) {
	sink := startPeer(t, listen(t), nil)
	postfix := postfixtest.New(t, postfixtest.Config{RelayHost: sink.address, Settings: map[string]string{
		"smtpd_recipient_limit":        "2",
		"smtpd_recipient_restrictions": "check_recipient_access inline:{nobody@example.net=REJECT}",
	}})
	postfix.Start(t)
	const body = ".\r\n..é\r\n"
	env := mailtest.Envelope("s@example.com", "a@example.net", "nobody@example.net", "b@example.net", "é@example.net")
	env.EnvID, env.Recipients[3].Original.Address = "id 1", "e@example.net"
	err := newClient(t, smtp.Config{SmartHost: postfix.Addr}).Send(t.Context(), env, mailtest.Message(t, "Subject: s\n\n"+body))
	if got := outcome(err); got != "ok 5.7.1 ok ok" {
		t.Fatalf("got %s: %v", got, err)
	}
	for range 2 {
		select {
		case err := <-sink.ended:
			mailtest.Must(t, err)
		case <-time.After(time.Minute):
			t.Fatal("Postfix relayed too little")
		}
	}
	served := 0
	for _, m := range sink.messages() {
		if served += len(m.recipients); !strings.HasSuffix(m.data, "\r\n\r\n"+body) || m.options.EnvelopeID != "id 1" {
			t.Errorf("got %+v", m)
		}
	}
	if served != 3 {
		t.Errorf("%d recipients were served", served)
	}
}

// BenchmarkSend sends 4 KB messages to Postfix's smtp-sink over four connections a core.
func BenchmarkSend(b *testing.B) {
	client := newClient(b, smtp.Config{SmartHost: postfixtest.StartSink(b, 0).Addr})
	env := mailtest.Envelope("s@example.com", "a@example.net")
	msg := mailtest.Message(b, "From: s@example.com\nTo: a@example.net\nSubject: s\n\n"+strings.Repeat(strings.Repeat("x", 76)+"\n", 52))
	b.ReportAllocs()
	b.SetParallelism(4)
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if err := client.Send(b.Context(), env, msg); err != nil {
				b.Error(err)
				return
			}
		}
	})
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "msgs/s")
}
