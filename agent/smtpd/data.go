package smtpd

import (
	"bytes"
	"context"
	"math"
	"time"

	"github.com/mailroot/mailroot/envelope"
)

// A header stays in memory from OnEndOfHeaders until the message ends, which a slow
// client can put off. So a large one is read only at the end, and few at a time.
const (
	largeHeader       = 16 << 10
	fieldOverhead     = 32
	largeHeaderMemory = 4 << 20
)

// Agents and transports need buffers for a message past ownMemory, so a crowd of them that end
// at once take turns. Small mail never waits.
const maxLargeHandovers = 64

func (s *session) data() error {
	switch {
	case s.envelope == nil:
		return badSequence("Send MAIL first")
	case len(s.envelope.Recipients) == 0:
		return refusal(554, "5.5.1", "No valid recipients") // RFC 2920, 3.2
	}
	if err := s.receiver.Data(s.work); err != nil {
		s.emitRefusal(s.envelope, nil, err)
		return err
	}
	s.reply("354 End the message with <CRLF>.<CRLF>")
	if err := s.wire.send(); err != nil {
		return err
	}

	t := transfer{session: s, spool: spool{dir: s.SpoolDir, budget: &s.memory}, bodyStart: -1}
	defer func() {
		t.spool.discard()
		s.envelope = nil
	}()
	if err := s.wire.readData(t.take); err != nil {
		return err
	}
	if err := t.finish(); err != nil {
		s.emitRefusal(s.envelope, &t, err)
		return err
	}
	s.progress, s.errors = time.Now(), 0
	// Not kept for a pipelined group: while the client lacks it, a crash means a duplicate.
	return s.wire.send()
}

// A transfer is the data of one message, on its way in.
type transfer struct {
	*session
	spool spool
	size  int64
	// refusal is the reply, once it is known. The rest of the data is read and dropped.
	refusal error

	withinLine  bool // of the header, after the last chunk
	headerLines int64
	headerSize  int64 // without the empty line
	bodyStart   int64 // negative while the header goes on
	header      envelope.Header
	headerRead  bool
}

// take stores the next chunk, and reports whether the message is still within its limit.
func (t *transfer) take(chunk []byte) bool {
	t.size += int64(len(chunk))
	if exceeds(t.size, t.maxMessageSize) {
		if t.refusal == nil {
			t.refusal = tooLarge("message", t.maxMessageSize)
		}
		t.spool.discard()
		return false
	}
	if t.refusal == nil && len(chunk) > 0 {
		if t.refusal = t.store(chunk); t.refusal != nil {
			t.spool.discard()
		}
	}
	return true
}

func (t *transfer) store(chunk []byte) error {
	if err := t.spool.write(chunk); err != nil {
		return cannotStore(err)
	}
	if t.bodyStart >= 0 {
		return nil
	}
	t.scanHeader(chunk)
	switch {
	case exceeds(t.headerSize, int64(t.maxHeaderSize)):
		return tooLarge("header", int64(t.maxHeaderSize))
	case t.bodyStart >= 0 && t.headerMemory() <= largeHeader:
		return t.endHeader()
	}
	return nil
}

// scanHeader measures the part of chunk that is header.
func (t *transfer) scanHeader(chunk []byte) {
	end := bytes.Index(chunk, []byte("\n\r\n")) + 1
	switch {
	case !t.withinLine && chunk[0] == '\r':
		end, t.bodyStart = 0, t.headerSize+2
	case end > 0:
		t.bodyStart = t.headerSize + int64(end) + 2
	default:
		end = len(chunk)
	}
	t.headerSize += int64(end)
	t.headerLines += int64(bytes.Count(chunk[:end], []byte("\n")))
	t.withinLine = chunk[len(chunk)-1] != '\n'
}

// headerMemory is about what the header takes once it is parsed.
func (t *transfer) headerMemory() int64 { return t.headerSize + t.headerLines*fieldOverhead }

func (t *transfer) endHeader() error {
	block, err := t.spool.body().Slice(0, t.headerSize).Bytes()
	if err != nil {
		return cannotStore(err)
	}
	header, isText, err := parseHeader(string(block))
	if err != nil {
		return err
	}
	if isText {
		t.bodyStart = 0
	}
	if t.header, err = t.stamp(header); err != nil {
		return statusOf(err)
	}
	t.headerRead = true
	return t.receiver.EndOfHeaders(t.work, t.header)
}

// finish hands over a message whose data has ended, and queues the 250.
func (t *transfer) finish() error {
	if t.refusal != nil {
		return t.refusal
	}
	if t.bodyStart < 0 {
		t.bodyStart = t.size
	}
	if weight := min(t.headerMemory(), largeHeaderMemory); weight > largeHeader {
		if err := t.largeHeaders.Acquire(t.work, weight); err != nil {
			return statusOf(err)
		}
		defer t.largeHeaders.Release(weight)
	}
	if !t.headerRead {
		if err := t.endHeader(); err != nil {
			return err
		}
	}
	return t.deliver(&envelope.Message{Header: t.header, Body: t.spool.body().Slice(t.bodyStart, math.MaxInt64)})
}

func (t *transfer) deliver(msg *envelope.Message) error {
	ctx, cancel := context.WithTimeout(t.work, sendTimeout)
	defer cancel()
	if t.size > ownMemory {
		if err := t.handovers.Acquire(ctx, 1); err != nil {
			return statusOf(err)
		}
		defer t.handovers.Release(1)
	}
	arrived := t.now() // before any later stage sees it
	if err := t.receiver.EndOfData(ctx, msg.Body); err != nil {
		return err
	}
	reply := "250 2.0.0 Accepted"
	if isAtom(t.envelope.ID) {
		reply += " as " + t.envelope.ID
	}
	t.reply(reply)
	if t.OnEvent != nil {
		e := envelope.NewEvent(envelope.EventReceive, envelope.StageSMTP, t.envelope, msg)
		e.Time, e.Reply = arrived, reply
		t.emit(e)
	}
	return nil
}

func cannotStore(err error) error {
	return &envelope.Status{Code: 452, Enhanced: "4.3.1", Text: "Insufficient system storage", Err: err}
}
