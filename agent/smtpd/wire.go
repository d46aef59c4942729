package smtpd

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

const (
	inputSize   = 8 << 10
	maxLine     = 4096    // with CRLF; room for every parameter (RFC 5321, 4.5.3.1.4)
	maxUnsent   = 2 << 10 // of replies to a pipelined group
	minDataRate = 1 << 10 // bytes a second
	closeTime   = time.Second
)

var (
	errLineTooLong = errors.New("line too long")
	errTimeout     = errors.New("the client was too slow")
	errStopping    = errors.New("the server is stopping")
	errGone        = errors.New("the connection is lost")
)

// A wire is a connection with its buffers and its deadline. Replies are kept until
// the client's input runs out, so that a pipelined group costs one write.
type wire struct {
	conn    net.Conn // the socket, or TLS over it
	socket  net.Conn
	timeout time.Duration

	input  []byte // read, and not yet used; lies in buffer
	buffer []byte
	output []byte
	broken bool // nothing more can be written

	mu       sync.Mutex // orders changes of the deadline against stop and abort
	deadline time.Time  // as set on the socket
	idle     bool       // between messages
	stopping bool
	aborted  bool
}

// stop ends a wait between messages, now or when there next is one.
func (w *wire) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopping = true
	w.interrupt()
}

// abort ends every wait.
func (w *wire) abort() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stopping, w.aborted = true, true
	w.interrupt()
}

func (w *wire) interrupted() bool { return w.aborted || w.stopping && w.idle }

// interrupt leaves a moment for writing, since a 250 may still be on its way.
func (w *wire) interrupt() {
	if w.interrupted() {
		now := time.Now()
		_ = w.socket.SetReadDeadline(now)
		_ = w.socket.SetWriteDeadline(now.Add(closeTime))
	}
}

// arm gives the client until the deadline, or a little longer. The slack saves setting
// a timer for each command.
func (w *wire) arm(deadline time.Time, idle bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.idle = idle; w.interrupted() {
		return errStopping
	}
	if w.timeout > 0 && deadline.After(w.deadline) {
		w.deadline = deadline.Add(min(w.timeout/16, time.Second))
		_ = w.socket.SetDeadline(w.deadline) // a failure shows in the next read
	}
	return nil
}

// wake ends an idle wait. If it succeeds, stop will leave the deadline alone.
func (w *wire) wake() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.interrupted() {
		return errStopping
	}
	w.idle = false
	return nil
}

// explain returns the cause of a failed read or write.
func (w *wire) explain(err error) error {
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		w.broken = true
		return fmt.Errorf("%w: %w", errGone, err)
	}
	if err := w.wake(); err != nil {
		return err
	}
	return errTimeout
}

func (w *wire) flush() error {
	if len(w.output) == 0 {
		return nil
	}
	_, err := w.conn.Write(w.output)
	if w.output = w.output[:0]; err != nil {
		w.broken = true
		return w.explain(err)
	}
	return nil
}

// send writes the waiting replies now.
func (w *wire) send() error {
	if err := w.arm(time.Now().Add(w.timeout), false); err != nil {
		return err
	}
	return w.flush()
}

// fill sends the waiting replies, and adds at least one byte to the input.
func (w *wire) fill() error {
	if err := w.flush(); err != nil {
		return err
	}
	kept := copy(w.buffer, w.input)
	n, err := io.ReadAtLeast(w.conn, w.buffer[kept:], 1)
	if w.input = w.buffer[:kept+n]; err != nil {
		return w.explain(err)
	}
	return nil
}

// readLine returns the next line without its end, which may be a bare LF. The whole
// line has one deadline, so dripping it gains nothing.
func (w *wire) readLine(idle bool) (string, error) {
	if err := w.arm(time.Now().Add(w.timeout), idle); err != nil {
		return "", err
	}
	if len(w.output) > maxUnsent {
		if err := w.flush(); err != nil {
			return "", err
		}
	}
	tooLong := false
	for {
		if line, rest, whole := bytes.Cut(w.input, []byte("\n")); whole {
			if err := w.wake(); err != nil {
				return "", err
			}
			if w.input = rest; tooLong || len(line) >= maxLine {
				return "", errLineTooLong
			}
			return string(bytes.TrimSuffix(line, []byte("\r"))), nil
		}
		if len(w.input) >= maxLine {
			tooLong, w.input = true, nil
		}
		if err := w.fill(); err != nil {
			return "", err
		}
	}
}

// handshake makes conn the connection. Input that came before it is dropped, as anyone
// on the path could have put it there (RFC 3207, 4.2).
func (w *wire) handshake(conn *tls.Conn) error {
	w.conn, w.input = conn, nil
	err := w.arm(time.Now().Add(w.timeout), true)
	if err == nil {
		err = conn.Handshake()
	}
	if err != nil {
		w.broken = true
		return fmt.Errorf("%w: TLS handshake: %w", errGone, err)
	}
	return nil
}

// close sends the last replies. With linger it waits a moment for the client to stop
// sending, since unread input makes the system reset the connection and lose them.
func (w *wire) close(linger bool) {
	// TLS would wait five seconds to say goodbye to a client that does not read.
	cutOff := time.AfterFunc(closeTime, func() { _ = w.socket.Close() })
	defer cutOff.Stop()
	defer w.socket.Close() //nolint:errcheck // there is nobody left to tell
	_ = w.socket.SetDeadline(time.Time{})
	if w.broken || w.flush() != nil {
		return
	}
	if secure, ok := w.conn.(*tls.Conn); ok {
		_ = secure.CloseWrite()
	}
	if half, ok := w.socket.(interface{ CloseWrite() error }); ok && linger && half.CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, w.socket)
	}
}
