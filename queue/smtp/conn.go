package smtp

import (
	"bufio"
	"net"
	"time"
)

// A conn is a session with a server. One goroutine uses it at a time, but any may
// abort it.
type conn struct {
	server
	offer   offer
	socket  net.Conn
	stream  net.Conn // the socket, or TLS over it
	reader  *bufio.Reader
	timeout time.Duration
	out     []byte // waiting to be written
	chunk   []byte // for reading bodies

	used   bool // it has been idle, or has finished a transaction
	broken bool // it is fit for no further command
	expiry *time.Timer
}

func (c *conn) setStream(stream net.Conn) {
	c.stream, c.reader = stream, bufio.NewReaderSize(stream, maxReplyLine)
}

func deadline(timeout time.Duration) time.Time {
	if timeout < 0 {
		return time.Time{}
	}
	return time.Now().Add(timeout)
}

func (c *conn) flush() error {
	err := c.stream.SetWriteDeadline(deadline(c.timeout))
	if err == nil {
		_, err = c.stream.Write(c.out)
	}
	c.out = c.out[:0]
	return err
}

// read waits for a whole reply, so that a server cannot gain time by trickling it.
func (c *conn) read(timeout time.Duration) (reply, error) {
	// Should this fail, so does the read, unless the reply has already come.
	_ = c.stream.SetReadDeadline(deadline(timeout))
	return readReply(c.reader)
}

func (c *conn) command(line string) (reply, error) {
	c.out = append(append(c.out, line...), "\r\n"...)
	if err := c.flush(); err != nil {
		return reply{}, err
	}
	return c.read(c.timeout)
}

type unexpectedReply struct{ reply }

func (r unexpectedReply) Error() string { return "the server said " + r.String() }

// expect makes an error of any reply but the one wanted.
func expect(code int, r reply, err error) error {
	if err == nil && r.code != code {
		return unexpectedReply{r}
	}
	return err
}

// abort drops the connection. The server discards any unfinished message.
func (c *conn) abort() { _ = c.socket.Close() }

// quit ends the session politely, if the server is prompt.
func (c *conn) quit() {
	defer c.abort()
	c.timeout = time.Second
	if _, err := c.command("QUIT"); err == nil && c.stream != c.socket {
		_ = c.stream.Close() // for TLS's closing alert; no mail depends on it
	}
}
