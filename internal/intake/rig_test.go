package intake_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/intake"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/pickup"
)

func TestMain(m *testing.M) {
	if os.Getenv(childDirVariable) != "" {
		runChild()
	}
	goleak.VerifyTestMain(m)
}

const (
	poll   = 5 * time.Second
	settle = 250 * time.Millisecond
	sender = "app@example.com"
)

var (
	errBusyMailbox = &envelope.Status{Code: 450, Enhanced: "4.2.1", Text: "Try later"}
	errNoMailbox   = &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such user"}
)

func mail(to string) string {
	return "From: " + sender + "\r\nTo: " + to + "\r\nSubject: test\r\n\r\nhello\r\n"
}

// A call is one call of Send.
type call struct {
	at     time.Time
	env    *envelope.Envelope
	msg    *envelope.Message
	ticket *receipt.Ticket
}

// A rig is a watcher on a directory of its own, with all that it does recorded.
type rig struct {
	intake.Config
	t *testing.T

	mu      sync.Mutex
	during  func(ctx context.Context) error // runs inside each Send
	answers map[envelope.Address]error
	calls   []call
	got     []string // the recipients that were accepted
	events  []envelope.Event
	log     strings.Builder
	called  chan struct{}
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, answers: map[envelope.Address]error{}, called: make(chan struct{}, 10_000)}
	r.Config = intake.Config{
		Dir: t.TempDir(), Perm: 0o700, Transport: r, Parse: new(pickup.Parser).ParseAt, Limiter: pickup.PerMinute(0),
		Concurrency: 1, PollInterval: poll, SettleTime: settle, RetryDelay: time.Second, ShutdownTimeout: 10 * time.Second,
		Logger: slog.New(slog.NewTextHandler(r, nil)),
		OnEvent: func(e envelope.Event) {
			r.locked(func() { r.events = append(r.events, e) })
		},
	}
	return r
}

// timed runs a test on a fake clock, and so without notifications.
func timed(t *testing.T, test func(t *testing.T, r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.PollOnly = true
		test(t, r)
	})
}

// pass moves the fake clock on, and lets the watcher do all that is due.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func onLinux(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs leases and inotify")
	}
}

func onUnix(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows lets nobody else touch a claimed file")
	}
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *rig) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	kept, err := msg.Detach()
	if err != nil {
		return err
	}
	var during func(context.Context) error
	r.locked(func() {
		r.calls, during = append(r.calls, call{time.Now(), env.Clone(), kept, receipt.From(ctx)}), r.during
	})
	defer func() { r.called <- struct{}{} }()
	if during != nil {
		if err := during(ctx); err != nil {
			return err
		}
	}
	outcomes := make(envelope.RecipientErrors, len(env.Recipients))
	r.locked(func() {
		for i, to := range env.Recipients {
			if outcomes[i] = r.answers[to.Address]; outcomes[i] == nil {
				r.got = append(r.got, string(to.Address))
			}
		}
	})
	return outcomes
}

func (r *rig) answer(address envelope.Address, err error) {
	r.locked(func() { r.answers[address] = err })
}

func (r *rig) inSend(f func(ctx context.Context) error) { r.locked(func() { r.during = f }) }

// once has f run before the first step of that kind.
func (r *rig) once(op claim.Op, f func()) {
	f = sync.OnceFunc(f)
	r.Hook = func(step claim.Op, _ string) error {
		if step == op {
			f()
		}
		return nil
	}
}

// fail makes every step of that kind fail until mend is called.
func (r *rig) fail(op claim.Op, err error) (mend func()) {
	r.Hook = func(step claim.Op, _ string) (fault error) {
		if step == op {
			r.locked(func() { fault = err })
		}
		return fault
	}
	return func() { r.locked(func() { err = nil }) }
}

func (r *rig) path(name string) string { return filepath.Join(r.Dir, name) }

// put writes a file that was finished an hour ago.
func (r *rig) put(name, text string) { r.putAged(name, text, time.Hour) }

func (r *rig) putAged(name, text string, age time.Duration) {
	r.t.Helper()
	mailtest.Must(r.t, os.WriteFile(r.path(name), []byte(text), 0o600))
	r.age(name, age)
}

func (r *rig) age(name string, age time.Duration) {
	then := time.Now().Add(-age - time.Microsecond) // off the whole second, as on a fine clock
	if err := os.Chtimes(r.path(name), then, then); err != nil {
		r.t.Error(err)
	}
}

// open returns a file that a writer has open for appending.
func (r *rig) open(name string) *os.File {
	file, err := os.OpenFile(r.path(name), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		r.t.Error(err)
	}
	r.t.Cleanup(func() { _ = file.Close() })
	return file
}

func (r *rig) write(file *os.File, text string) {
	if _, err := file.WriteString(text); err != nil {
		r.t.Error(err)
	}
}

func (r *rig) append(name, text string) {
	file := r.open(name)
	r.write(file, text)
	_ = file.Close()
	r.age(name, 0)
}

func (r *rig) read(name string) string {
	r.t.Helper()
	data, err := os.ReadFile(r.path(name))
	mailtest.Must(r.t, err)
	return string(data)
}

func (r *rig) drain() {
	r.t.Helper()
	mailtest.Must(r.t, intake.Drain(r.t.Context(), r.Config))
}

// run starts the watcher. It is stopped at the end of the test at the latest.
func (r *rig) run() (stop func() error) {
	ctx, cancel := context.WithCancel(r.t.Context())
	done, config := make(chan error, 1), r.Config
	go func() { done <- intake.Run(ctx, config) }()
	stop = sync.OnceValue(func() error {
		cancel()
		return <-done
	})
	r.t.Cleanup(func() { _ = stop() })
	return stop
}

func (r *rig) allCalls() (calls []call) {
	r.locked(func() { calls = slices.Clone(r.calls) })
	return calls
}

func (r *rig) body(call int) string {
	r.t.Helper()
	data, err := r.allCalls()[call].msg.Body.Bytes()
	mailtest.Must(r.t, err)
	return string(data)
}

func (r *rig) names() (names []string) {
	entries, err := os.ReadDir(r.Dir)
	if err != nil {
		r.t.Error(err)
	}
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

// wantFiles takes a pattern for each file that must be there, in order.
func (r *rig) wantFiles(patterns ...string) {
	r.t.Helper()
	if names := r.names(); !slices.EqualFunc(names, patterns, func(name, pattern string) bool {
		match, _ := filepath.Match(pattern, name)
		return match
	}) {
		r.t.Errorf("the directory holds %q, want %q", names, patterns)
	}
}

func (r *rig) wantGot(addresses ...string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.got, addresses) {
		r.t.Errorf("delivered to %q, want %q", r.got, addresses)
	}
}

func (r *rig) wantEvents(kinds string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	var got []string
	for _, e := range r.events {
		got = append(got, string(e.Kind))
	}
	if strings.Join(got, " ") != kinds {
		r.t.Errorf("events %q, want %q", got, kinds)
	}
}

func (r *rig) wantLogged(times int, text string) {
	r.t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if got := strings.Count(r.log.String(), text); got != times {
		r.t.Errorf("%q was logged %d times, want %d:\n%s", text, got, times, &r.log)
	}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

// fill writes files whose order by age is the reverse of that by name, and returns
// their recipients, oldest first.
func (r *rig) fill(count int) (addresses []string) {
	for i := range count {
		addresses = append(addresses, fmt.Sprintf("u%04d@example.net", i))
		r.putAged(fmt.Sprintf("%04d.eml", count-i), mail(addresses[i]), time.Hour-time.Duration(i)*time.Second)
	}
	return addresses
}

const note = ".mailroot-progress-*"
