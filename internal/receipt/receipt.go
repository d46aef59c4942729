// Package receipt lets a directory watcher and a queue agree, across a crash,
// on whether a file was already taken.
//
// The watcher cannot delete a file in the same step as the queue commits it. So
// the queue commits a receipt with the message, and a watcher that finds the file
// again has the queue look for that receipt first. The receipt travels in the
// context, so that it passes through any Transport that wraps the queue.
package receipt

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"sync"

	"github.com/mailroot/mailroot/envelope"
)

// A Key names one message made from one file.
type Key [16]byte

// A Ticket stands for one attempt to send one claimed file.
type Ticket struct {
	// File identifies the file. It must be the same when the file is found again
	// after a crash, and differ for any other file, even one with the same name,
	// bytes and modification time.
	File []byte
	// Repeat says that the file may have been taken before: it was there at
	// start, or an earlier attempt failed. Only then is a receipt looked for.
	Repeat bool

	mu     sync.Mutex
	issued map[Key]uint32
	forget []func()
}

type contextKey struct{}

// With returns a context that carries t, which may be nil to hide another.
func With(ctx context.Context, t *Ticket) context.Context {
	return context.WithValue(ctx, contextKey{}, t)
}

// From returns the ticket in ctx, or nil.
func From(ctx context.Context) *Ticket {
	t, _ := ctx.Value(contextKey{}).(*Ticket)
	return t
}

// Key returns the receipt for env. One file can give several messages (forks,
// copies, a report), which are told apart by their addresses and then by order.
func (t *Ticket) Key(env *envelope.Envelope) Key {
	text := append(make([]byte, 0, 256), t.File...)
	text = append(append(text, 0), env.Sender...)
	for i := range env.Recipients {
		text = append(append(text, 0), env.Recipients[i].Address...)
	}
	sum := sha256.Sum256(text)
	key := Key(sum[:len(Key{})])

	t.mu.Lock()
	defer t.mu.Unlock()
	if t.issued == nil {
		t.issued = map[Key]uint32{}
	}
	nth := t.issued[key]
	t.issued[key]++
	binary.BigEndian.PutUint32(key[:], binary.BigEndian.Uint32(key[:])^nth)
	return key
}

// OnDeleted has forget called once the file's deletion is durable. It must not
// block.
func (t *Ticket) OnDeleted(forget func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forget = append(t.forget, forget)
}

// Deleted tells the queue that the file is gone for good: its directory was
// synced after its removal.
func (t *Ticket) Deleted() {
	t.mu.Lock()
	forget := t.forget
	t.forget = nil
	t.mu.Unlock()
	for _, f := range forget {
		f()
	}
}
