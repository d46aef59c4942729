package queue

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/durable"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/replay"
)

// Badmail describes a message that failed and could not be reported. It is the
// content of NAME.json in the badmail directory. Beside that lie NAME.eml, which
// a Replay directory takes back, and NAME.txt, the reason for each recipient.
type Badmail struct {
	Name       string             `json:"name"`
	Time       time.Time          `json:"time"`
	ID         string             `json:"id"`
	MessageID  string             `json:"message_id"`
	Subject    string             `json:"subject"`
	Size       int64              `json:"size"`
	Sender     envelope.Address   `json:"sender"`
	Recipients []envelope.Address `json:"recipients"`
	// Reason is the failure of the first recipient.
	Reason     string            `json:"reason"`
	Attempts   int               `json:"attempts"`
	Properties map[string]string `json:"properties,omitempty"`
}

// badmail keeps the message for recipients that nobody can be told about. The
// files are durable before the plan commits, and their name is the same each
// time, so a crash between the two neither loses nor doubles them.
func (p *plan) badmail(it *item, msg *envelope.Message, failed []outcome) {
	held := newItem(laneOf(StateBadmail, ""), it.env, msg, p.now)
	held.keep(failed)
	held.Queued, held.screened, held.reason = it.Queued, it.screened, held.last[0].Error()
	about := Badmail{
		Name: fmt.Sprintf("%s-%08x", it.ID, crc32.ChecksumIEEE([]byte(failed[0].recipient.Address))),
		Time: p.now.UTC(), ID: it.env.ID, MessageID: it.messageID, Subject: it.subject, Size: it.size,
		Sender: it.env.Sender, Recipients: held.env.Addresses(), Reason: held.reason,
		Attempts: it.attempts, Properties: it.env.Properties,
	}
	var path string
	if dir := p.q.cfg.BadmailDir; dir != "" {
		path = filepath.Join(dir, about.Name+".eml")
		if err := writeBadmail(dir, about, held, msg); err != nil {
			p.q.cfg.Logger.Error("cannot write badmail; it is held in the queue instead", "id", it.env.ID, "error", err)
			path = ""
		}
	}
	if path == "" {
		p.add(held, msg)
	}
	p.note(envelope.EventBadmail, it, func(e *envelope.Event) { e.Recipients, e.File, e.Reason = about.Recipients, path, about.Reason })
}

func writeBadmail(dir string, about Badmail, it *item, msg *envelope.Message) error {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := writeFile(dir, about.Name+".eml", func(w io.Writer) error { return replay.Write(w, it.env, msg) }); err != nil {
		return err
	}
	err := writeFile(dir, about.Name+".txt", func(w io.Writer) error {
		fmt.Fprintln(w, "This message failed, and has no sender that a report could go to.")
		for i, r := range it.env.Recipients {
			fmt.Fprintf(w, "%q: %q\n", r.Address, it.last[i].Error())
		}
		return nil // a failed write shows at the flush
	})
	if err != nil {
		return err
	}
	return writeFile(dir, about.Name+".json", func(w io.Writer) error {
		encoder := json.NewEncoder(w)
		encoder.SetIndent("", "  ")
		return encoder.Encode(about)
	})
}

// writeFile writes a file for its owner alone, whole and durably.
func writeFile(dir, name string, content func(io.Writer) error) error {
	return durable.Replace(filepath.Join(dir, "."+store.NewID().String()), filepath.Join(dir, name), 0o600, content)
}

// Badmail lists the badmail directory, newest first. Page.After is the Name that
// ended the page before.
func (q *Queue) Badmail(ctx context.Context, page Page) ([]Badmail, error) {
	names, err := lastNames(ctx, q.cfg.BadmailDir, page)
	if err != nil {
		return nil, fmt.Errorf("list badmail: %w", err)
	}
	var list []Badmail
	for _, name := range names {
		about, err := readBadmail(filepath.Join(q.cfg.BadmailDir, name+".json"))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			about.Reason = charset.Truncate("Its description cannot be read: "+err.Error(), 500)
		}
		about.Name = name
		list = append(list, about)
	}
	return list, nil
}

func readBadmail(path string) (about Badmail, err error) {
	const maxSize = 32 << 20
	file, err := os.Open(path)
	if err != nil {
		return about, err
	}
	err = json.NewDecoder(io.LimitReader(file, maxSize)).Decode(&about)
	return about, errors.Join(err, file.Close())
}

// lastNames finds one page of names without holding the whole directory.
func lastNames(ctx context.Context, path string, page Page) (names []string, err error) {
	dir, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = dir.Close() }()
	for ctx.Err() == nil {
		entries, err := dir.ReadDir(1024)
		if errors.Is(err, io.EOF) {
			return names, nil
		}
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			name, ok := strings.CutSuffix(entry.Name(), ".json")
			if ok && entry.Type().IsRegular() && (page.After == "" || name < page.After) {
				names = append(names, name)
			}
		}
		slices.SortFunc(names, func(a, b string) int { return strings.Compare(b, a) })
		names = names[:min(len(names), page.limit())]
	}
	return nil, ctx.Err()
}
