package tracking

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/csvlog"
	"github.com/mailroot/mailroot/internal/product"
)

const trackingPrefix = "MSGTRK"

// Config holds the settings of a log. The zero value has Exchange's limits.
type Config struct {
	// MaxFileSize is the size at which a new file is begun, as one also is each day
	// (UTC). The default is 10 MiB; negative means no limit. It is never more than a
	// quarter of MaxTotalSize.
	MaxFileSize int64
	// MaxTotalSize is kept to by deleting the oldest files. The default is 1000 MiB,
	// which holds about a million messages; negative means no limit.
	MaxTotalSize int64
	// MaxAge is how long a file is kept after its last line. The default is 30 days;
	// negative means no limit.
	MaxAge time.Duration
	// OmitSubjects keeps subjects out of the tracking log, and so out of searches.
	OmitSubjects bool
	// Hostname is the server-hostname of RECEIVE lines. The default is the machine's.
	Hostname string
	// Logger is told when lines are lost or a file cannot be deleted. Nil logs nothing.
	Logger *slog.Logger
}

func (c Config) withDefaults() Config {
	c.MaxTotalSize = limit(c.MaxTotalSize, 1000<<20)
	c.MaxFileSize = min(limit(c.MaxFileSize, 10<<20), c.MaxTotalSize/4)
	c.MaxAge = limit(c.MaxAge, 30*24*time.Hour)
	c.Hostname = cmp.Or(c.Hostname, product.Hostname())
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return c
}

func limit[T ~int64](setting, fallback T) T {
	if setting < 0 {
		return math.MaxInt64
	}
	return cmp.Or(setting, fallback)
}

// A Log writes events to files named MSGTRKyyyymmdd-n.log. Its methods may be
// called concurrently.
type Log struct {
	out     *writer
	scratch sync.Pool
}

// Open opens the log in dir, which is made if it is missing. Other files there
// are left alone.
func Open(dir string, cfg Config) (*Log, error) {
	out, err := openWriter(dir, trackingPrefix, cfg)
	if err != nil {
		return nil, err
	}
	out.preamble = csvlog.AppendPreamble(nil, "Message Tracking Log", time.Now(), fieldNames)
	return &Log{out: out, scratch: sync.Pool{New: func() any { return new([]byte) }}}, nil
}

// Record adds an event to the log, and is an OnEvent callback. It never waits for
// the disk: the line reaches the file within about 200 ms. After Close it does
// nothing.
func (l *Log) Record(e envelope.Event) {
	if e.Time.IsZero() {
		e.Time = time.Now()
	}
	if l.out.cfg.OmitSubjects {
		e.Subject = ""
	}
	row := l.scratch.Get().(*[]byte)
	defer l.scratch.Put(row)
	if len(e.Recipients) <= maxRowRecipients {
		l.record(row, &e)
		return
	}
	for e.Recipients = range slices.Chunk(e.Recipients, maxRowRecipients) {
		l.record(row, &e)
	}
}

func (l *Log) record(row *[]byte, e *envelope.Event) {
	*row = appendRow((*row)[:0], e, l.out.cfg.Hostname)
	_, _ = l.out.Write(*row) // it fails only once it is closed
}

// History is [Search] on this log, with all that has been recorded so far. It has
// the form of admin.Config.History.
func (l *Log) History(ctx context.Context, text string, since, until time.Time, limit int) ([]envelope.Event, error) {
	_ = l.out.flush() // a failure is logged, and what is on the disk can still be read
	return Search(ctx, l.out.dir, Query{Text: text, Since: since, Until: until, Limit: limit})
}

// Close writes out what is buffered. Call it after the last event.
func (l *Log) Close() error { return l.out.Close() }

// OpenWriter returns a writer for another log, such as an SMTP protocol log, that
// is buffered, rotated and capped as the tracking log is. Its files are named
// PREFIXyyyymmdd-n.log, and the prefix is made of capital letters, such as "RECV".
//
// It is safe for concurrent use, and each Write should hold whole lines. Lines at
// the start of a Write that begin with "#" become the preamble of each file.
func OpenWriter(dir, prefix string, cfg Config) (io.WriteCloser, error) {
	w, err := openWriter(dir, prefix, cfg)
	if err != nil {
		return nil, err
	}
	return w, nil
}
