package smtpd

import (
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/internal/csvlog"
)

const logFields = "date-time,connector-id,session-id,sequence-number,local-endpoint,remote-endpoint,event,data,context"

// A protocolLog writes the lines of all connections, one at a time.
type protocolLog struct {
	out    io.Writer
	now    func() time.Time
	logger *slog.Logger

	mu      sync.Mutex
	line    []byte
	begun   bool
	failing bool
}

func (l *protocolLog) write(cells ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.writeRow(cells)
	if err != nil && !l.failing {
		l.logger.Error("cannot write the protocol log, and mail goes on without it", "error", err)
	}
	l.failing = err != nil
}

func (l *protocolLog) writeRow(cells []string) (err error) {
	defer catch(&err, "ProtocolLog")
	now := l.now()
	if !l.begun {
		if _, err := l.out.Write(csvlog.AppendPreamble(nil, "SMTP Receive Protocol Log", now, logFields)); err != nil {
			return err
		}
		l.begun = true
	}
	l.line = csvlog.AppendRow(l.line[:0], now, cells...)
	_, err = l.out.Write(l.line)
	return err
}

// A trail is one connection's part of the log. A nil trail logs nothing.
type trail struct {
	log                       *protocolLog
	source, id, local, remote string
	sequence                  int
}

func (l *protocolLog) open(c *agent.Client) *trail {
	if l == nil {
		return nil
	}
	t := &trail{log: l, source: c.Source, id: rand.Text()[:16]}
	if c.Remote.IsValid() {
		t.local, t.remote = c.Local.String(), c.Remote.String()
	}
	t.add("+", "", "")
	return t
}

func (t *trail) add(event, data, context string) {
	if t != nil {
		t.log.write(t.source, t.id, strconv.Itoa(t.sequence), t.local, t.remote, event, data, context)
		t.sequence++
	}
}

func (t *trail) sent(line string) { t.add(">", line, "") }
func (t *trail) note(text string) { t.add("*", "", text) }

func (t *trail) close(cause error) {
	if t != nil && cause != nil {
		t.add("-", "", cause.Error())
	}
}

// received logs only the parts of a line that are known to be harmless. Anything else
// may be a password after a mistyped or refused AUTH, or a message after a refused DATA.
func (t *trail) received(c command, length int) {
	if t == nil {
		return
	}
	var shown string
	switch c.verb {
	case "":
		t.add("<", "", fmt.Sprintf("an unknown command of %d bytes", length))
		return
	case verbAuth:
		shown, _ = cutMechanism(c.argument)
	case verbEhlo, verbHelo:
		shown, _ = cutWord(c.argument)
	case verbMail:
		shown = shownPath(c.argument, "FROM:")
	case verbRcpt:
		shown = shownPath(c.argument, "TO:")
	}
	context := ""
	if len(shown) < len(c.argument) {
		context = "the rest is withheld"
	}
	t.add("<", strings.TrimSpace(string(c.verb)+" "+shown), context)
}

func shownPath(argument, keyword string) string {
	if len(argument) < len(keyword) || !isWord(argument[:len(keyword)], keyword) {
		return ""
	}
	return argument
}
