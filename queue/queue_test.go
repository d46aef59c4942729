package queue_test

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/queue"
)

// fullEnvelope has every field set that a queue keeps.
func fullEnvelope() *envelope.Envelope {
	return &envelope.Envelope{
		ID: "id-1", Sender: sender, Body: envelope.Body8BitMIME, Return: envelope.ReturnHeaders, EnvID: "e 1", Auth: "a@example.com",
		SMTPUTF8: true, NeverExpire: true, Params: []envelope.Param{{Name: "X-M", Value: "1"}},
		Properties: map[string]string{"b.key": "\x00\xff", "a.key": ""},
		Recipients: []envelope.Recipient{{
			Address: "märy@example.net", Notify: envelope.NotifyFailure | envelope.NotifyDelay, Hop: envelope.DefaultHop,
			Original: envelope.OriginalRecipient{Type: "rfc822", Address: "m@example.net"}, Params: []envelope.Param{{Name: "X-R", Value: "2"}},
		}},
		Origin: envelope.Origin{Channel: envelope.ChannelSMTP, Source: "s", CreatedBy: "c", Helo: "h", IP: netip.MustParseAddr("2001:db8::1"),
			Account: "acct", RelayRule: "rule", ExtendedProps: "QQ==", LegacyExch50: "Qg=="},
	}
}

func TestTheFullEnvelopeLeavesNoFieldOut(t *testing.T) {
	env := fullEnvelope()
	env.InvalidRecipients = []string{"reported, not kept"}
	for _, value := range []reflect.Value{reflect.ValueOf(*env), reflect.ValueOf(env.Origin), reflect.ValueOf(env.Recipients[0])} {
		for field, v := range value.Fields() {
			if v.IsZero() {
				t.Errorf("%s is new: store it, and set it in fullEnvelope", field.Name)
			}
		}
	}
}

func TestEnvelopeAndBytesSurviveARestart(t *testing.T) {
	for _, body := range []string{"", "\x00odd\r bytes\xff", strings.Repeat("a large body\r\n", 50_000)} {
		r := newRig(t, t.TempDir(), queue.Config{})
		env, msg := fullEnvelope(), mailtest.Message(t, "odd :  field\n\tfolded\n\n")
		msg.Body = envelope.NewBody([]byte(body))
		mailtest.Must(t, r.Queue.Send(t.Context(), env, msg))
		if !reflect.DeepEqual(env, fullEnvelope()) {
			t.Errorf("Send changed its envelope to %+v", env)
		}
		env.Recipients[0].Address = "changed@example.org"
		r.reopen()
		r.drain()
		if got := r.all(); len(got) != 1 || !reflect.DeepEqual(got[0].env, fullEnvelope()) || got[0].text != mailtest.Text(t, msg) {
			t.Fatalf("got %.500v", got)
		}
		r.wantStates()
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	mine := &peer{}
	for want, cfg := range map[string]queue.Config{
		"Config.Transport":  {},
		"give it once":      {Transport: mine, Hops: map[string]queue.Hop{envelope.DefaultHop: {Transport: mine}}},
		"has no Transport":  {Hops: map[string]queue.Hop{"a": {}}},
		"hop name":          {Hops: map[string]queue.Hop{"a\x00": {Transport: mine}}},
		"Limiter":           {Hops: map[string]queue.Hop{"a": {Transport: mine, Limiter: rate.NewLimiter(1, 0)}}},
		"Config.Retry":      {Transport: mine, Retry: []time.Duration{0}},
		"Reporter.Hostname": {Transport: mine, Reporter: dsn.Reporter{Hostname: "no domain"}},
	} {
		if _, err := queue.Open(t.TempDir(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q in it", err, want)
		}
	}
}

func TestSendRefuses(t *testing.T) {
	r := newRig(t, t.TempDir(), queue.Config{MaxDepth: 1, MaxMessageSize: 200})
	refused := func(env *envelope.Envelope, text string, code int, unavailable bool) {
		t.Helper()
		err := r.Queue.Send(t.Context(), env, mailtest.Message(t, text))
		if status := envelope.Classify(err, 1)[0]; status == nil || status.Code != code || errors.Is(err, envelope.ErrUnavailable) != unavailable {
			t.Errorf("got %v, want %d", err, code)
		}
	}
	env := mailtest.Envelope(sender, "a@example.net")
	refused(mailtest.Envelope(sender), letter, 554, false)
	refused(env, letter+strings.Repeat("x", 200), 552, false)
	r.submit(env)
	refused(env, letter, 452, true)
	r.drain()
	r.submit(env)

	r.cfg.MaxDepth, r.cfg.MinFreeSpace = 0, 1<<61
	r.reopen()
	refused(env, letter, 452, true)
	r.drain()
	mailtest.Must(t, r.Close())
	refused(env, letter, 452, true)
	r.wantRecipients(t, "a@example.net", "a@example.net")
	if err := r.Run(t.Context()); !errors.Is(err, queue.ErrClosed) {
		t.Errorf("Run after Close = %v", err)
	}
}

func TestAReceiptStopsOnlyARepeatOfTheSameFile(t *testing.T) {
	r := newRig(t, t.TempDir(), queue.Config{})
	send := func(file string, repeat bool, wantDepth int) *receipt.Ticket {
		t.Helper()
		ticket := &receipt.Ticket{File: []byte(file), Repeat: repeat}
		for range 2 { // one file can give two messages that look alike
			mailtest.Must(t, r.Queue.Send(receipt.With(t.Context(), ticket), mailtest.Envelope(sender, "a@example.net"), mailtest.Message(t, letter)))
		}
		if depth := len(r.list(queue.Filter{})); depth != wantDepth {
			t.Fatalf("depth %d, want %d", depth, wantDepth)
		}
		return ticket
	}
	send("one", false, 2)
	r.reopen()
	send("two", true, 4)
	send("one", true, 4).Deleted()
	r.reopen()
	send("one", true, 6)
}

func TestShutdownLetsADeliveryFinishOrCutsItOffUnharmed(t *testing.T) {
	for takes, finishes := range map[time.Duration]bool{9 * time.Second: true, time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, "", queue.Config{Expiry: time.Second})
			r.during = func(ctx context.Context) error {
				select {
				case <-time.After(takes):
					return nil
				case <-ctx.Done():
					return ctx.Err()
				}
			}
			r.post("a@example.net")
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			began := time.Now()
			mailtest.Must(t, r.Run(ctx))
			if took := time.Since(began); took > 11*time.Second {
				t.Errorf("Run took %v", took)
			}
			if finishes {
				r.wantStates()
			} else if e := r.wantStates(queue.StateReady)[0]; e.Attempts != 0 || e.Envelope.Sender != sender {
				t.Errorf("left %+v", e)
			}
		})
	}
}

func TestPanicsInTheHostLoseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := 0
		mine := &peer{during: func(context.Context) error {
			if calls++; calls == 1 {
				panic("transport")
			}
			return nil
		}}
		q, err := queue.Open("", queue.Config{Store: queue.MemoryStore(), Transport: mine, OnEvent: func(envelope.Event) { panic("event") }})
		mailtest.Must(t, err)
		mailtest.Must(t, q.Send(t.Context(), mailtest.Envelope(sender, "a@example.net"), mailtest.Message(t, letter)))
		mailtest.Must(t, errors.Join(q.Drain(t.Context()), q.Drain(t.Context()), q.Close()))
		mine.wantRecipients(t, "a@example.net")
	})
}

func TestDamagedEntriesAreSetAsideAndTheRestGoOn(t *testing.T) {
	r := newRig(t, t.TempDir(), queue.Config{})
	r.post("first@example.net", "envelope-victim@example.net")
	mailtest.Must(t, r.Queue.Send(t.Context(), mailtest.Envelope(sender, "b@example.net"), mailtest.Message(t, letter+"content-victim")))
	r.post("last@example.net")
	mailtest.Must(t, r.Close())
	path := filepath.Join(r.dir, "queue.db")
	data, err := os.ReadFile(path)
	mailtest.Must(t, errors.Join(err, os.WriteFile(path, bytes.ReplaceAll(data, []byte("-victim"), []byte("-rotten")), 0o600)))

	r.open()
	r.drain()
	r.wantRecipients(t, "first@example.net", "last@example.net")
	for _, e := range r.wantStates(queue.StateDamaged, queue.StateDamaged) {
		if shown, _, err := r.Show(t.Context(), e.ID); err != nil || !strings.Contains(shown.Reason, "checksum") {
			t.Errorf("Show = %+v, %v", shown, err)
		}
	}
	if events := r.eventsOf(envelope.EventDamaged); len(events) != 2 {
		t.Errorf("events %v", events)
	}
	out := t.TempDir()
	r.did(queue.Result{Skipped: 2})(r.Export(t.Context(), queue.Filter{}, out))
	if saved, _ := filepath.Glob(filepath.Join(out, "*.damaged")); len(saved) != 1 {
		t.Errorf("salvaged %v", saved)
	}
	r.did(queue.Result{Changed: 2})(r.Bounce(t.Context(), queue.Filter{States: []queue.State{queue.StateDamaged}}))
	r.wantStates(queue.StateSubmitted)
}
