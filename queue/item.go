package queue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// An item is a stored record with its Data decoded: one message on its way to
// one hop, or waiting for something else.
type item struct {
	store.Claim
	env *envelope.Envelope

	messageID, subject string
	size, headerSize   int64

	// started is when the clocks for the delay report and expiry began to run.
	started       time.Time
	attempts      int
	delayReported bool
	// last has each recipient's latest failure, or is empty.
	last []*envelope.Status
	// reason says why the item is held.
	reason string
	// resumeAs is the state that a suspended item was in.
	resumeAs State
	// screened says that no agent has yet to see the content.
	screened bool
	trial    trial
	crashes  int

	// undecodable is set when Data is damaged; env is then empty.
	undecodable bool
}

// A trial marks an item that is in the pipeline, so that a restart can tell what
// was running when the process died.
type trial int

const (
	trialNone trial = iota
	trialInCompany
	trialAlone
)

func laneOf(state State, hop string) store.Lane { return store.Lane{State: string(state), Hop: hop} }

func newItem(lane store.Lane, env *envelope.Envelope, msg *envelope.Message, now time.Time) *item {
	summary := envelope.NewEvent("", "", nil, msg)
	return &item{
		Claim: store.Claim{Record: store.Record{ID: store.NewID(), Lane: lane, Due: now, Queued: now}},
		env:   env, started: now,
		messageID: summary.MessageID, subject: summary.Subject,
		size: summary.Size, headerSize: int64(msg.Header.Size()),
	}
}

func (it *item) state() State { return State(it.Lane.State) }

// restart makes the item start again in the pipeline, with a new lifetime.
func (it *item) restart(now time.Time) {
	it.Lane, it.Due, it.started = laneOf(StateSubmitted, ""), now, now
	it.attempts, it.crashes, it.trial = 0, 0, trialNone
	it.delayReported, it.last, it.reason = false, nil, ""
	for i := range it.env.Recipients {
		it.env.Recipients[i].Hop = ""
	}
}

// An openItem is an item with its message, which is good until close.
type openItem struct {
	*item
	msg   *envelope.Message
	close func()
}

// open returns an error that wraps store.ErrDamaged if the item is beyond use.
func (q *Queue) open(ctx context.Context, it *item) (openItem, error) {
	if it.undecodable {
		return openItem{}, fmt.Errorf("%w: its envelope fails its checksum", store.ErrDamaged)
	}
	content, err := q.store.Content(ctx, it.ID)
	if err != nil {
		return openItem{}, err
	}
	header, err := readHeader(content.Body, it)
	if err != nil {
		content.Close()
		return openItem{}, err
	}
	body := content.Body.Slice(it.headerSize+int64(len("\r\n")), it.size)
	return openItem{it, &envelope.Message{Header: header, Body: body}, content.Close}, nil
}

func readHeader(content envelope.Body, it *item) (envelope.Header, error) {
	if content.Size() != it.size {
		return envelope.Header{}, fmt.Errorf("%w: it has %d bytes of %d", store.ErrDamaged, content.Size(), it.size)
	}
	block, err := content.Slice(0, it.headerSize).Bytes()
	if err != nil {
		return envelope.Header{}, err
	}
	header, err := envelope.ParseHeader(string(block))
	if err != nil {
		return envelope.Header{}, errors.Join(store.ErrDamaged, err)
	}
	return header, nil
}
