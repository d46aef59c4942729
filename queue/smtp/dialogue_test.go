package smtp_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue/smtp"
)

// TestDialogues plays the files in testdata. These lines drive the client:
//
//	tls MODE, password TEXT, token TEXT   settings
//	body TEXT                             the body of the messages from here on
//	send SENDER RECIPIENT...              a call of Send
//	want OUTCOME                          its result, as outcome spells it
//
// The rest drive the server:
//
//	accept, close   take the next connection, or drop it
//	C: TEXT         expect a line
//	S: TEXT         send a line; the client may not have run ahead
//	data, eof       expect content up to the dot, or a hang-up
func TestDialogues(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.smtp")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no dialogues: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			script, err := os.ReadFile(path)
			mailtest.Must(t, err)
			play(t, string(script))
		})
	}
}

func play(t *testing.T, script string) {
	config := smtp.Config{SmartHost: scriptedServer(t, script)}
	var client *smtp.Client
	var got string
	msg := mailtest.Message(t, "Subject: s\n\nhello\n")
	for line := range strings.SplitSeq(script, "\n") {
		switch verb, text, _ := strings.Cut(line, " "); verb {
		case "tls":
			config.TLS = smtp.TLSMode(text)
		case "password":
			config.Username, config.Password = "user", text
		case "token":
			config.Username, config.Token = "user", func(context.Context) (string, error) { return text, nil }
		case "body":
			body, err := strconv.Unquote(`"` + text + `"`)
			mailtest.Must(t, err)
			msg.Body = envelope.NewBody([]byte(body))
		case "send":
			if client == nil {
				client = newClient(t, config)
			}
			var addresses []envelope.Address
			for word := range strings.FieldsSeq(text) {
				addresses = append(addresses, envelope.Address(word))
			}
			err := client.Send(t.Context(), mailtest.Envelope(addresses[0], addresses[1:]...), msg)
			if got = outcome(err); err != nil && strings.Contains(err.Error(), "c2VjcmV0") {
				t.Errorf("the password is in %q", err)
			}
		case "want":
			if got != text {
				t.Errorf("got %s, want %s", got, text)
			}
		}
	}
}

// outcome spells what Send returned: "ok", a word for each recipient, or one code
// after "whole" or "unavailable".
func outcome(err error) string {
	if err == nil {
		return "ok"
	}
	var words []string
	each, individual := errors.AsType[envelope.RecipientErrors](err)
	if errors.Is(err, envelope.ErrUnavailable) {
		words = []string{"unavailable"}
	} else if !individual {
		words = []string{"whole"}
	}
	for _, status := range envelope.Classify(err, max(len(each), 1)) {
		if status == nil {
			words = append(words, "ok")
		} else {
			words = append(words, string(status.EnhancedCode()))
		}
	}
	return strings.Join(words, " ")
}

func newClient(t testing.TB, config smtp.Config) *smtp.Client {
	t.Helper()
	config.Hostname = "client.example.com"
	client, err := smtp.New(config)
	mailtest.Must(t, err)
	t.Cleanup(func() { mailtest.Must(t, client.Close()) })
	return client
}

func listen(t testing.TB) *net.TCPListener {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	mailtest.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// scriptedServer returns the address of a server that plays its side of a script.
func scriptedServer(t *testing.T, script string) string {
	s := &player{listener: listen(t)}
	done := make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		defer s.hangUp()
		defer func() { _ = s.listener.Close() }()
		for number, line := range strings.Split(script, "\n") {
			if err := s.step(line); err != nil {
				t.Errorf("line %d, %q: %v", number+1, line, err)
				return
			}
		}
		if err := s.flush(); err != nil {
			t.Error(err)
		}
	}()
	return s.listener.Addr().String()
}

type player struct {
	listener *net.TCPListener
	conn     net.Conn
	reader   *bufio.Reader
	replies  string // sent in one write
}

func (s *player) hangUp() {
	if s.conn != nil {
		_ = s.conn.Close()
	}
}

func (s *player) flush() (err error) {
	if s.replies != "" {
		_, err = io.WriteString(s.conn, s.replies)
		s.replies = ""
	}
	return err
}

func (s *player) step(line string) (err error) {
	verb, text, _ := strings.Cut(line, " ")
	if verb == "S:" {
		if s.replies += text + "\r\n"; s.reader.Buffered() > 0 {
			return errors.New("the client did not wait for this reply")
		}
		return nil
	}
	if err := s.flush(); err != nil {
		return err
	}
	var got string
	switch verb {
	case "accept":
		limit := time.Now().Add(time.Minute)
		_ = s.listener.SetDeadline(limit)
		s.hangUp()
		if s.conn, err = s.listener.Accept(); err == nil {
			s.reader, err = bufio.NewReader(s.conn), s.conn.SetDeadline(limit)
		}
	case "close":
		s.hangUp()
	case "C:":
		if got, err = s.reader.ReadString('\n'); err == nil && got != text+"\r\n" {
			err = errors.New("got " + strconv.Quote(got))
		}
	case "data":
		for err == nil && got != ".\r\n" {
			got, err = s.reader.ReadString('\n')
		}
	case "eof":
		if got, err = s.reader.ReadString('\n'); got != "" || errors.Is(err, os.ErrDeadlineExceeded) {
			return errors.New("the client went on with " + strconv.Quote(got))
		}
		return nil
	}
	return err
}
