package intake

import (
	"container/heap"
	"time"

	"github.com/mailroot/mailroot/internal/claim"
	"github.com/mailroot/mailroot/internal/dirnotify"
)

const (
	// unfinishedAge is when a file that is empty, or ends inside its header, stops
	// being given the benefit of the doubt.
	unfinishedAge = time.Minute
	// maxClockSkew is how far the clock of a file server is assumed to be from ours.
	maxClockSkew = time.Minute
	// A file can be changed without being open, and then no close will come. These
	// limit the wait for the writer that created a file, and for a later one.
	creatorPatience, rewriterPatience = time.Hour, time.Minute
	// strayPolls is how long a .tmp file that appears while we run is left alone. It
	// is more likely a writer's draft than the claim of a watcher that has died.
	strayPolls = 12
)

// A writerState is what notifications have told of a file's writer.
type writerState uint8

const (
	writerUnseen writerState = iota
	writerCreated
	writerCreating // created and written to, but not yet closed
	writerRewriting
	writerClosed
	writerMovedIn
)

func (w writerState) after(op dirnotify.Op) writerState {
	switch {
	case op == dirnotify.Created:
		return writerCreated
	case op == dirnotify.Written && (w == writerCreated || w == writerCreating):
		return writerCreating
	case op == dirnotify.Written:
		return writerRewriting
	case op == dirnotify.Closed:
		return writerClosed
	case op == dirnotify.MovedIn:
		return writerMovedIn
	}
	return writerUnseen
}

// A candidate is a file that is to be taken, now or later. It holds no descriptor.
type candidate struct {
	name string

	line  *line // the one that it stands in, if any
	index int
	at    time.Time // its place there

	stamp     claim.Stamp
	since     time.Time // when that stamp was first seen
	notBefore time.Time
	writer    writerState
	rewritten bool // its stamp has changed under our eyes
	blind     bool // the system cannot say whether it is open for writing
	cut       bool // with this stamp, it ends inside the header
	stray     bool // see strayPolls
	atStart   bool // an earlier run may have taken it
	busy      int  // how many times running it was found in use

	obstacle string // the last one that was logged
	history  *history
}

func (c *candidate) observe(stamp claim.Stamp, now time.Time) {
	if stamp != c.stamp || c.since.IsZero() {
		c.rewritten = !c.since.IsZero()
		c.stamp, c.since, c.cut = stamp, now, false
		if c.rewritten && c.writer == writerMovedIn {
			c.writer = writerUnseen
		}
	}
}

func (c *candidate) unfinished() bool { return c.cut || c.stamp.Size == 0 }

// quiet returns how long the file has not changed, by its modification time where
// that can be believed, and otherwise by our own observation.
func (c *candidate) quiet(now time.Time, remote bool) time.Duration {
	const coarsestClock = 3 * time.Second // FAT counts in twos
	modified := c.stamp.Modified()
	age := now.Sub(modified)
	if remote && age < maxClockSkew || modified.Nanosecond() == 0 && age < coarsestClock {
		age = 0
	}
	return max(age, now.Sub(c.since))
}

// unsettled returns how much longer the file must stay as it is to be taken.
func (s *session) unsettled(c *candidate, now time.Time) time.Duration {
	quiet, watched := c.quiet(now, s.dir.Remote()), now.Sub(c.since)
	wait := s.SettleTime - quiet
	switch {
	case c.writer == writerMovedIn:
		wait = 0
	case !c.blind, c.writer == writerClosed:
	case c.writer == writerCreating, c.writer == writerCreated && c.stamp.Size == 0:
		wait = creatorPatience - watched
	case c.writer == writerRewriting:
		wait = max(wait, max(rewriterPatience, s.PollInterval)-watched)
	default:
		wait = max(wait, s.PollInterval-quiet)
	}
	if c.unfinished() {
		wait = max(wait, unfinishedAge-quiet)
	}
	if c.stray {
		wait = max(wait, strayPolls*s.PollInterval-watched)
	}
	return wait
}

// A line holds candidates in order of their time, and then of their name.
type line []*candidate

// join moves c here from wherever it stands.
func (l *line) join(c *candidate, at time.Time) {
	c.leaveLine()
	c.line, c.at = l, at
	heap.Push(l, c)
}

func (c *candidate) leaveLine() {
	if c.line != nil {
		heap.Remove(c.line, c.index)
		c.line = nil
	}
}

func (l line) Len() int { return len(l) }

func (l line) Less(i, j int) bool {
	if order := l[i].at.Compare(l[j].at); order != 0 {
		return order < 0
	}
	return l[i].name < l[j].name
}

func (l line) Swap(i, j int) {
	l[i], l[j] = l[j], l[i]
	l[i].index, l[j].index = i, j
}

func (l *line) Push(x any) {
	c := x.(*candidate)
	c.index, *l = len(*l), append(*l, c)
}

func (l *line) Pop() any {
	last := len(*l) - 1
	c := (*l)[last]
	(*l)[last], *l = nil, (*l)[:last]
	return c
}
