package intake

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/claim"
)

const (
	progressVersion = 1
	notePrefix      = ".mailroot-progress-"
)

var errDamagedNote = errors.New("damaged")

// progress is how far a file has come. After a temporary failure it is kept in a
// note beside the file, so that no later attempt, by any watcher, repeats a
// recipient. This is a stored format.
type progress struct {
	Version  int    `json:"version"`
	Name     string `json:"name"` // of the claim, escaped, since it need not be UTF-8
	Identity []byte `json:"identity"`

	// What a parser may make up anew each time.
	ID        string `json:"id,omitempty"`
	MessageID string `json:"messageId,omitempty"`
	Date      string `json:"date,omitempty"`

	Done    []envelope.Address `json:"done,omitempty"`    // accepted, or failed for good
	Owed    []failure          `json:"owed,omitempty"`    // failed, and not yet reported
	Badmail string             `json:"badmail,omitempty"` // why a report could not be sent
}

type failure struct {
	Address  envelope.Address      `json:"address"`
	Code     int                   `json:"code"`
	Enhanced envelope.EnhancedCode `json:"enhanced,omitempty"`
	Text     string                `json:"text,omitempty"`
	Remote   string                `json:"remote,omitempty"`
}

func newFailure(address envelope.Address, s *envelope.Status) failure {
	const maxText = 512 // more than a report shows
	return failure{address, s.Code, s.Enhanced, s.Text[:min(len(s.Text), maxText)], s.Remote}
}

func (f failure) status() *envelope.Status {
	return &envelope.Status{Code: f.Code, Enhanced: f.Enhanced, Text: f.Text, Remote: f.Remote}
}

func (f failure) String() string { return fmt.Sprintf("%.256q failed with %v", f.Address, f.status()) }

func newProgress(env *envelope.Envelope, msg *envelope.Message) *progress {
	// Text that is long or not UTF-8 came from the file, and will come the same again.
	storable := func(value string) string {
		if len(value) > 998 || !utf8.ValidString(value) {
			return ""
		}
		return value
	}
	return &progress{
		Version: progressVersion, ID: storable(env.ID),
		MessageID: storable(msg.Header.Get("Message-Id")), Date: storable(msg.Header.Get("Date")),
	}
}

func (p *progress) restore(env *envelope.Envelope, msg *envelope.Message) {
	if p.ID != "" {
		env.ID = p.ID
	}
	for _, field := range [...]struct{ name, value string }{{"Message-Id", p.MessageID}, {"Date", p.Date}} {
		if field.value != "" && msg.Header.Get(field.name) != field.value {
			_ = msg.Header.Set(field.name, field.value) // if it is no valid value, the new one stays
		}
	}
}

// pending returns env for the recipients that are not done with.
func (p *progress) pending(env *envelope.Envelope) *envelope.Envelope {
	if len(p.Done) == 0 {
		return env
	}
	done := make(map[envelope.Address]bool, len(p.Done))
	for _, address := range p.Done {
		done[address] = true
	}
	var rest []envelope.Recipient
	for _, r := range env.Recipients {
		if !done[r.Address] {
			rest = append(rest, r)
		}
	}
	return env.WithRecipients(rest...)
}

func noteName(identity []byte) string {
	sum := sha256.Sum256(identity)
	return notePrefix + hex.EncodeToString(sum[:16])
}

func isNote(name string) bool { return strings.HasPrefix(name, notePrefix) }

func readProgress(dir *claim.Dir, note string) (*progress, error) {
	data, err := dir.ReadNote(note)
	if err != nil {
		return nil, err
	}
	p := new(progress)
	err = json.Unmarshal(data, p) // on a field of the wrong type it still reads the rest
	if p.Version > progressVersion {
		return nil, fmt.Errorf("%s has version %d, and this release reads up to %d: upgrade, or delete it to send the file afresh",
			note, p.Version, progressVersion)
	}
	if err != nil || p.Version < 1 {
		return nil, fmt.Errorf("%s is %w", note, errDamagedNote)
	}
	return p, nil
}

// loadProgress finds out how far earlier attempts came. It reads the note afresh
// under each lock, since another watcher may have had the file in between.
func (a *attempt) loadProgress() error {
	if !isClaim(a.name) {
		return nil
	}
	h, note := a.history, noteName(a.identity)
	if h.note != note {
		h.removeNote(a.dir) // it is about the file as it used to be
	}
	if h.unsaved != nil && bytes.Equal(h.unsaved.Identity, a.identity) {
		a.progress, a.unsaved = h.unsaved, true
		return nil
	}
	p, err := readProgress(a.dir, note)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err == nil && bytes.Equal(p.Identity, a.identity):
		a.progress, h.note = p, note
	case err == nil, errors.Is(err, errDamagedNote), errors.Is(err, claim.ErrForeign):
		h.note = note
		a.Logger.Warn("ignoring a progress file that is damaged or not ours; recipients may get the message again", "file", a.name, "progress", note)
	default:
		return err
	}
	return nil
}

// saveProgress writes the note if there is news. Failing that, the progress stays
// in memory, which serves until this watcher stops.
func (a *attempt) saveProgress() {
	if a.progress == nil || !a.unsaved {
		return
	}
	h, note := a.history, noteName(a.identity)
	a.progress.Name, a.progress.Identity = url.PathEscape(a.file.Name()), a.identity
	data, err := json.Marshal(a.progress)
	if err == nil {
		h.note, err = note, a.dir.WriteNote(note, append(data, '\n'))
	}
	if err == nil {
		h.unsaved, a.unsaved = nil, false
		return
	}
	if h.unsaved == nil && len(a.progress.Done) > 0 {
		a.Logger.Error("cannot save a file's progress; after a restart, recipients may get the message again", "file", a.file.Name(), "error", err)
	}
	h.unsaved = a.progress
}

// closeNote removes the note of a file that is finished with. The file's end is
// made durable first, or a power cut could bring it back without its note.
func (a *attempt) closeNote() {
	if a.history.note == "" {
		return
	}
	if a.file.Close(); a.dir.Sync() == nil {
		a.history.removeNote(a.dir)
	}
	a.history.note = ""
}

// sweepNote removes a note that a crash left behind its file.
func (s *session) sweepNote(note string) {
	p, err := readProgress(s.dir, note)
	orphan := false
	switch {
	case err != nil && !errors.Is(err, errDamagedNote):
	case err != nil, strings.HasSuffix(note, claim.DraftSuffix):
		info, err := s.dir.Stat(note) // another watcher may be writing it
		orphan = err == nil && time.Since(info.Modified()) > unfinishedAge
	default:
		name, _ := url.PathUnescape(p.Name)
		_, err := s.dir.Stat(filepath.Base(name))
		orphan = errors.Is(err, fs.ErrNotExist)
	}
	if orphan {
		_ = s.dir.RemoveNote(note) // it does no harm, and the next start tries again
	}
}
