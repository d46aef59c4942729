package filter

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

func (in *inspection) stopped() bool {
	in.err = cmp.Or(in.err, in.ctx.Err())
	return in.err != nil
}

// overBudget returns which limit the message has passed, or nil.
func (in *inspection) overBudget() error {
	switch {
	case in.stopped():
		return in.err
	case in.members > in.config.MaxMembers:
		return fmt.Errorf("the message's archives have more than %d files", in.config.MaxMembers)
	case in.expanded > in.config.MaxExpandedSize:
		return fmt.Errorf("the message's archives unpack to more than %d bytes", in.config.MaxExpandedSize)
	}
	return nil
}

// A meteredReader charges what it reads to the budget.
type meteredReader struct {
	in *inspection
	r  io.Reader
}

func (m *meteredReader) Read(p []byte) (int, error) {
	if err := m.in.overBudget(); err != nil {
		return 0, err
	}
	n, err := m.r.Read(p)
	m.in.expanded += int64(n)
	return n, cmp.Or(m.in.overBudget(), err)
}

// A watchedReader and a watchedBody read the message itself. They note a failure, which a
// decoder above them would report as a damaged file.
type (
	watchedReader struct {
		in *inspection
		r  io.Reader
	}
	watchedBody struct {
		in   *inspection
		body envelope.Body
	}
)

func (w watchedReader) Read(p []byte) (int, error) {
	n, err := w.r.Read(p)
	return n, w.in.note(err)
}

func (w watchedBody) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 { // a damaged archive can point there
		return 0, errors.New("an offset lies before the start of the file")
	}
	n, err := w.body.ReadAt(p, offset)
	return n, w.in.note(err)
}

func (in *inspection) watchedContent(p *agent.Part) (envelope.Body, error) {
	body, err := p.Content()
	return envelope.NewBodyAt(watchedBody{in, body}, body.Size()), in.note(err)
}

func (in *inspection) note(err error) error {
	if !errors.Is(err, io.EOF) {
		in.err = cmp.Or(in.err, err)
	}
	return err
}
