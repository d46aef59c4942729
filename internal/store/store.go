// Package store is the contract between the queue and the place where its
// messages lie. It is internal so that it can change.
//
// Several machines may share one store. So a record is changed only under a
// claim, a claim lapses when its holder dies, and a write under a lapsed claim is
// refused. Package storetest holds the suite that every store passes.
package store

import (
	"context"
	"errors"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/receipt"
)

// The errors that callers tell apart.
var (
	ErrNotFound  = errors.New("no such message in the queue")
	ErrClaimLost = errors.New("the claim on the message has lapsed")
	ErrDuplicate = errors.New("the store already has this receipt")
	ErrDamaged   = errors.New("the stored message is damaged")
	ErrNoRoom    = errors.New("there is no room for the message")
	ErrInUse     = errors.New("the queue is open in another process")
	ErrTooNew    = errors.New("the queue was written by a newer mailroot; upgrade to open it")
)

// ReceiptLifetime is how long a receipt that nobody forgot is kept. A crash
// between a file's deletion and Forget leaves such a receipt.
const ReceiptLifetime = 30 * 24 * time.Hour

// A Store holds records, each with the content of one message. Its methods may
// be called concurrently, but not after Close. Times keep microseconds.
type Store interface {
	// Commit applies all of a change or none, and returns nil only once it would
	// survive a power cut. Concurrent calls share their syncs.
	//
	// ErrClaimLost and ErrDuplicate mean that nothing was applied, and ErrNoRoom that
	// this call applied nothing, for the size of an addition. After any other
	// error the change may or may not have been, the caller still holds its claims,
	// and committing it again is safe: that gives nil, or one of those two errors.
	Commit(ctx context.Context, change *Change) error

	// NoteDone says that a claimed record is about to be removed, with no other
	// change. A store may make that safe from a kill at once, before it is durable.
	NoteDone(claim Claim)

	// Claim claims up to limit unclaimed records of a lane that are due at now,
	// earliest first. If it found fewer, next is when the first of the others is
	// due, or zero if there is none.
	Claim(ctx context.Context, lane Lane, now time.Time, limit int) (claims []Claim, next time.Time, err error)
	// ClaimIDs claims records whether due or not. It lists those that someone
	// else has claimed as busy, and leaves out those that are gone.
	ClaimIDs(ctx context.Context, ids []ID) (claims []Claim, busy []ID, err error)
	// Release gives up claims without a change, ignoring those that have ended.
	Release(claims ...Claim)

	// Get returns one record, claimed or not, or ErrNotFound.
	Get(ctx context.Context, id ID) (Record, error)
	// Scan returns records, claimed or not, in order of ID.
	Scan(ctx context.Context, query Query) ([]Record, error)
	// Content opens a record's message, or gives ErrNotFound or ErrDamaged. A
	// large one is not held in memory. A shared store gives ErrClaimLost if this
	// machine's claim on the record was taken over, so that no delivery starts.
	Content(ctx context.Context, id ID) (Content, error)
	// Lanes describes every lane that has records, in any order.
	Lanes(ctx context.Context, now time.Time) ([]LaneStats, error)
	// Depth returns the number of records, cheaply. Other machines' changes may
	// take some seconds to show.
	Depth() int

	// Forget drops a receipt, soon. It does not block.
	Forget(key receipt.Key)

	// SuspendedHops lists the hops that an operator has stopped.
	SuspendedHops(ctx context.Context) ([]string, error)
	// SetHopSuspended adds a hop to that list or takes it off, durably.
	SetHopSuspended(ctx context.Context, hop string, suspended bool) error

	// Changed signals that another machine may have made records claimable or
	// changed the suspended hops. It is nil for a store that cannot be shared.
	Changed() <-chan struct{}
	// Close ends all claims and frees the store.
	Close() error
}

// A Lane is a line of records that wait for the same thing. Neither part may
// hold a NUL or be longer than 255 bytes.
type Lane struct {
	State, Hop string
}

// A Record is what the store knows of one message.
type Record struct {
	ID     ID
	Lane   Lane
	Due    time.Time
	Queued time.Time
	// Data is the queue's own, and has its own checksum.
	Data []byte
}

// A Claim is the right to change one record.
type Claim struct {
	Record
	Token uint64
}

// An Addition is a new record.
type Addition struct {
	Record
	Content envelope.Body
	// Interim says that a copy will replace it, so that it needs room twice over.
	Interim bool
}

// A Change is one atomic step.
type Change struct {
	Add []Addition
	// Update gives claimed records a new Lane, Due and Data.
	Update []Claim
	Remove []Claim
	// KeepClaims keeps the claims in Update, which would otherwise end.
	KeepClaims bool

	// Receipt, if not nil, is stored with the change.
	Receipt *receipt.Key
	// Repeat makes the change fail with ErrDuplicate if Receipt is there already.
	Repeat bool
}

// A Query chooses a page of records.
type Query struct {
	// After is the last ID of the page before, or zero.
	After ID
	// State and Hop, where not empty, must match the record's lane.
	State, Hop string
	Limit      int
}

// Matches reports whether the query takes records of that lane.
func (q Query) Matches(lane Lane) bool {
	return (q.State == "" || q.State == lane.State) && (q.Hop == "" || q.Hop == lane.Hop)
}

// Content is an open message.
type Content struct {
	Body envelope.Body
	// Close frees what Body reads from. It is never nil.
	Close func()
}

// LaneStats sums up one lane.
type LaneStats struct {
	Lane  Lane
	Count int
	// Waiting counts the records that are not yet due.
	Waiting int
	// Oldest is the earliest Queued.
	Oldest time.Time
	// Latest is the record that is due last.
	Latest ID
}

// Count adds one record, in order of due time, to the last of stats or a new one.
func Count(stats []LaneStats, r Record, now time.Time) []LaneStats {
	if len(stats) == 0 || stats[len(stats)-1].Lane != r.Lane {
		stats = append(stats, LaneStats{Lane: r.Lane, Oldest: r.Queued})
	}
	s := &stats[len(stats)-1]
	s.Count++
	s.Latest = r.ID
	if r.Due.After(now) {
		s.Waiting++
	}
	if r.Queued.Before(s.Oldest) {
		s.Oldest = r.Queued
	}
	return stats
}

// A Handle is how a store passes through a host's hands. queue.Store is
// convertible to and from it.
type Handle struct {
	open func() (Store, error)
}

// NewHandle returns a handle whose store is made when a queue opens it.
func NewHandle(open func() (Store, error)) Handle { return Handle{open} }

// IsZero reports whether the handle names no store.
func (h Handle) IsZero() bool { return h.open == nil }

// Open opens the store.
func (h Handle) Open() (Store, error) { return h.open() }
