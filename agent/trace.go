package agent

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/replay"
)

// Tracing holds the settings of pipeline tracing, which shows what each agent did to
// a message. Each traced message gets a directory named for its ID. That holds
// Original.eml, numbered snapshots from before and after each agent, which a Replay
// directory takes, and changes.txt, which says what differs between them.
//
// Snapshots are whole messages with all their recipients, readable only by the owner.
// A failure to write one is logged, and does not hold up the mail.
type Tracing struct {
	// Dir is where the directories go. Empty switches tracing off.
	Dir string
	// Senders are the envelope senders to trace, in any letter case. The empty address
	// stands for reports.
	Senders []envelope.Address
	// Quota limits the total size of the files in Dir. At the limit tracing pauses, and
	// it goes on within a minute of their removal. The default is 100 MiB; negative
	// means no limit.
	Quota int64
}

var errQuota = errors.New("the quota is used up: remove old snapshots")

type tracer struct {
	config  *Config
	senders map[envelope.Address]bool

	mu       sync.Mutex // guards the rest, and is held while a file is written
	used     int64
	measured time.Time
	full     bool
}

func newTracer(config *Config) (*tracer, error) {
	settings := &config.Tracing
	if (settings.Dir == "") != (len(settings.Senders) == 0) {
		return nil, errors.New("tracing needs both a directory and at least one sender")
	}
	if settings.Dir == "" {
		return nil, nil
	}
	if settings.Quota == 0 {
		settings.Quota = 100 << 20
	}
	t := &tracer{config: config, senders: map[envelope.Address]bool{}}
	for _, sender := range settings.Senders {
		if err := checkSender(sender); err != nil {
			return nil, fmt.Errorf("tracing: %w", err)
		}
		t.senders[fold(sender)] = true
	}
	return t, nil
}

// A trace writes the snapshots of one family. The methods of a nil trace do nothing.
type trace struct {
	*tracer
	dir, prefix string
	number      int
	latest      map[*Mail]*snapshot
}

// start returns nil unless the family is to be traced.
func (t *tracer) start(f *family, prefix string) *trace {
	if t == nil || !t.senders[fold(f.envelope.Sender)] {
		return nil
	}
	name := directoryName(f.envelope.ID)
	if f.envelope.ID == "" {
		name = directoryName(t.config.NewID())
	}
	return &trace{tracer: t, dir: filepath.Join(t.config.Tracing.Dir, name), prefix: prefix, latest: map[*Mail]*snapshot{}}
}

// original saves the whole message as it came, unless an earlier stage or attempt did.
func (t *trace) original(f *family) {
	if t == nil {
		return
	}
	if err := t.save("Original.eml", f.envelope, &f.message); !errors.Is(err, fs.ErrExist) {
		t.complain(err)
	}
}

// directoryName returns id if it is a harmless file name everywhere, or else a digest.
func directoryName(id string) string {
	const plain = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_"
	if len(id) <= 64 && filepath.IsLocal(id) && strings.Trim(id, plain) == "" {
		return id
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(id)))[:32]
}

// before returns m as the agent will get it. Between the agents of one event, one
// snapshot serves as both after and before, unless the pipeline changed something.
func (t *trace) before(m *Mail, s *stand) *snapshot {
	if t == nil {
		return nil
	}
	now := takeSnapshot(m, s.hook)
	if latest := t.latest[m]; latest == nil || latest.hook != s.hook || len(latest.changesTo(now)) > 0 {
		t.record(m, fmt.Sprintf("%s, before %q", s.hook, s.agent.name), nil)
	}
	return now
}

// after records what the agent made of m, and the forks that it made.
func (t *trace) after(m *Mail, s *stand, before *snapshot, err error) {
	if t == nil {
		return
	}
	title := fmt.Sprintf("%s, after %q", s.hook, s.agent.name)
	if err != nil {
		t.complain(t.describe("-", title, []string{fmt.Sprintf("deferred: %q", err.Error())}))
		return
	}
	for _, mail := range append([]*Mail{m}, m.family.mails[before.forks:]...) {
		now := takeSnapshot(mail, s.hook)
		changes := before.changesTo(now)
		if mail != m {
			changes = slices.Insert(changes, 0, "a new fork")
		} else if len(changes) == 0 {
			changes = []string{"no change"}
		}
		t.record(mail, title, changes)
		t.latest[mail] = now
	}
}

func (t *trace) record(m *Mail, title string, changes []string) {
	name, err := "-", error(nil)
	for len(m.Envelope.Recipients) > 0 {
		t.number++
		name = fmt.Sprintf("%s%04d.eml", t.prefix, t.number)
		if err = t.save(name, m.Envelope, m.Message); !errors.Is(err, fs.ErrExist) { // an earlier attempt's
			break
		}
	}
	if err == nil {
		err = t.describe(name, title, changes)
	}
	t.complain(err)
}

func (t *trace) save(name string, env *envelope.Envelope, msg *envelope.Message) error {
	if _, err := os.Lstat(filepath.Join(t.dir, name)); err == nil {
		return fs.ErrExist
	}
	var head bytes.Buffer
	if err := replay.Write(&head, env, &envelope.Message{Header: msg.Header}); err != nil {
		return err
	}
	return t.write(name, os.O_EXCL, envelope.JoinBodies(envelope.NewBody(head.Bytes()), msg.Body))
}

func (t *trace) describe(name, title string, changes []string) error {
	text := fmt.Appendf(nil, "%s %s %s\n", t.config.Now().UTC().Format(time.RFC3339), name, title)
	for _, change := range changes {
		text = fmt.Appendf(text, "\t%s\n", change)
	}
	return t.write("changes.txt", os.O_APPEND, envelope.NewBody(text))
}

func (t *trace) write(name string, flag int, content envelope.Body) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.reserve(content.Size()); err != nil {
		return err
	}
	if err := os.MkdirAll(t.dir, 0o700); err != nil {
		return err
	}
	path := filepath.Join(t.dir, name)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, 0o600)
	if err != nil {
		return err
	}
	_, err = content.WriteTo(file)
	if err = errors.Join(err, file.Close()); err != nil && flag == os.O_EXCL {
		_ = os.Remove(path) // half a snapshot must not be replayed
	}
	return err
}

func (t *tracer) reserve(size int64) error {
	quota := t.config.Tracing.Quota
	if quota < 0 {
		return nil
	}
	if now := t.config.Now(); t.measured.IsZero() || t.used+size > quota && now.Sub(t.measured) >= time.Minute {
		t.used, t.measured, t.full = directorySize(t.config.Tracing.Dir), now, false
	}
	if t.used+size <= quota {
		t.used += size
		return nil
	}
	if !t.full {
		t.full = true
		t.config.Logger.Warn("pipeline tracing is paused", "dir", t.config.Tracing.Dir, "error", errQuota)
	}
	return errQuota
}

func (t *trace) complain(err error) {
	if err != nil && !errors.Is(err, errQuota) {
		t.config.Logger.Warn("cannot write a snapshot", "dir", t.dir, "error", err)
	}
}

// directorySize leaves out what it cannot read.
func directorySize(dir string) (size int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return nil
	})
	return size
}
