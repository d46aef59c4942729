package milter

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

var (
	errHungUp    = errors.New("it closed the connection")
	errOutOfStep = errors.New("it answered more than was asked")
)

// A packet is a command, a reply or a change.
type packet struct {
	code byte
	data []byte
}

func (p packet) appendTo(out []byte) []byte {
	return append(append(binary.BigEndian.AppendUint32(out, uint32(len(p.data)+1)), p.code), p.data...)
}

// texts returns the strings as the protocol has them. A NUL would hide what follows it.
func texts(list ...string) (data []byte) {
	for _, s := range list {
		data = append(append(data, strings.ReplaceAll(s, "\x00", " ")...), 0)
	}
	return data
}

// texts returns the packet's strings, of which there must be from least to most.
func (p packet) texts(least, most int) ([]string, error) {
	data, ended := strings.CutSuffix(string(p.data), "\x00")
	list := strings.SplitN(data, "\x00", most+1)
	if !ended || len(list) < least || len(list) > most {
		return nil, fmt.Errorf("its %q packet is malformed", p.code)
	}
	return list, nil
}

// A link is a connection to a milter. After an error it is only good for closing.
type link struct {
	config           *Config
	conn             net.Conn
	in               *bufio.Reader
	changes, options uint32 // as negotiated
	giveUp           time.Time
	used             bool // it has been sent a MAIL
}

func dial(ctx context.Context, config *Config) (*link, error) {
	conn, err := config.dial(ctx)
	if err != nil {
		return nil, err
	}
	l := &link{config: config, conn: conn, in: bufio.NewReader(conn)}
	if err := l.negotiate(ctx); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("negotiate: %w", err)
	}
	return l, nil
}

func (l *link) negotiate(ctx context.Context) error {
	defer l.begin(ctx)()
	offer, _ := binary.Append(nil, binary.BigEndian, []uint32{newestVersion, offeredChanges, offeredOptions})
	if err := l.write(packet{commandNegotiate, offer}); err != nil {
		return err
	}
	answer, err := l.read(0)
	if err != nil {
		return err
	}
	if answer.code != commandNegotiate || len(answer.data) < len(offer) {
		return errors.New("the answer is not that of a milter")
	}
	version := binary.BigEndian.Uint32(answer.data)
	if version < oldestVersion || version > newestVersion {
		return fmt.Errorf("it speaks version %d, not %d to %d", version, oldestVersion, newestVersion)
	}
	l.changes, l.options = binary.BigEndian.Uint32(answer.data[4:]), binary.BigEndian.Uint32(answer.data[8:])
	if version < firstVersionWithData {
		l.options |= omitData
	}
	return nil
}

// begin starts the deadline of a step. Until end is called, the end of ctx closes the link.
func (l *link) begin(ctx context.Context) (end func() bool) {
	l.giveUp = time.Now().Add(maxProgress * min(l.config.Timeout, 24*time.Hour))
	l.extend()
	return context.AfterFunc(ctx, func() { _ = l.conn.Close() })
}

func (l *link) extend() {
	if l.config.Timeout > 0 {
		// It fails only on a closed connection, as the next read or write will.
		_ = l.conn.SetDeadline(time.Now().Add(min(l.config.Timeout, time.Until(l.giveUp))))
	}
}

func (l *link) write(packets ...packet) error {
	var out []byte
	for _, p := range packets {
		out = p.appendTo(out)
	}
	_, err := l.conn.Write(out)
	return err
}

// read returns the next packet that is not a report of progress. Only a piece of a new
// body may be large. Memory grows with the bytes that arrive, whatever the length claims.
func (l *link) read(maxBody int64) (packet, error) {
	for {
		var head [5]byte
		if _, err := io.ReadFull(l.in, head[:]); err != nil {
			return packet{}, hungUp(err)
		}
		code, size, limit := head[4], int64(binary.BigEndian.Uint32(head[:]))-1, int64(maxChanged)
		if code == changeBody {
			limit = maxBody
		}
		if size < 0 || size > limit {
			return packet{}, fmt.Errorf("its %q packet claims %d bytes, where %d are allowed", code, size, limit)
		}
		var data bytes.Buffer
		if size > 0 {
			if _, err := io.CopyN(&data, l.in, size); err != nil {
				return packet{}, hungUp(err)
			}
		}
		if code != replyProgress {
			return packet{code, bytes.Clone(data.Bytes())}, nil
		}
		l.extend()
	}
}

func hungUp(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errHungUp
	}
	return err
}

// isLost reports whether a new connection may do better, as opposed to the milter being slow or wrong.
func isLost(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return errors.Is(err, errHungUp) || errors.Is(err, errOutOfStep) || ok && !failure.Timeout()
}

// step sends a command after its macros, and returns the reply. The macros go even if
// the milter has left the step out, as it may ask for them later.
func (l *link) step(ctx context.Context, command packet, macros ...string) (reply, error) {
	omit, silent := optionsOf(command.code)
	var packets []packet
	if len(macros) > 0 {
		packets = append(packets, packet{commandMacros, append([]byte{command.code}, texts(macros...)...)})
	}
	if l.options&omit == 0 {
		packets = append(packets, command)
	}
	if len(packets) == 0 {
		return reply{}, nil
	}
	if l.hasSpareAnswer(command.code) {
		return reply{}, errOutOfStep
	}
	defer l.begin(ctx)()
	if err := l.write(packets...); err != nil || l.options&(omit|silent) != 0 {
		return reply{}, err
	}
	if command.code == commandEnd {
		return l.readChanges()
	}
	answer, err := l.read(0)
	if err != nil {
		return reply{}, err
	}
	return parseReply(command.code, answer)
}

// hasSpareAnswer reports whether something waits that would be taken for the answer to
// command. Between messages it also looks at the socket, since one message's verdict or
// body must not become the next one's.
func (l *link) hasSpareAnswer(command byte) bool {
	if command == commandMail {
		if l.used {
			_ = l.conn.SetReadDeadline(time.Now().Add(time.Millisecond))
			_, _ = l.in.Peek(1) // a broken connection fails the next step too
			_ = l.conn.SetReadDeadline(time.Time{})
		}
		l.used = true
	}
	return l.in.Buffered() > 0
}

// readChanges reads the answer to the end of a message.
func (l *link) readChanges() (reply, error) {
	var changes []packet
	var body []byte
	replaced, size := false, 0
	for {
		p, err := l.read(l.config.MaxMessageSize - int64(len(body)))
		switch {
		case err != nil:
			return reply{}, err
		case permissionFor(p.code) == 0:
			r, err := parseReply(commandEnd, p)
			if r.changes = changes; replaced {
				r.changes = append(r.changes, packet{changeBody, body})
			}
			return r, err
		case p.code == changeBody:
			body, replaced = append(body, p.data...), true
		default:
			if changes, size = append(changes, p), size+len(p.data); len(changes) > maxChanges || size > maxChanged {
				return reply{}, fmt.Errorf("it sent over %d changes, or over %d bytes of them", maxChanges, maxChanged)
			}
		}
	}
}

// tell sends a command that has no reply.
func (l *link) tell(ctx context.Context, command byte) error {
	defer l.begin(ctx)()
	return l.write(packet{code: command})
}

// close says goodbye if that takes no waiting to speak of.
func (l *link) close() {
	_ = l.conn.SetDeadline(time.Now().Add(100 * time.Millisecond))
	_ = l.write(packet{code: commandQuit})
	_ = l.conn.Close()
}
