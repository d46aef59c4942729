package smtpd

import (
	"bytes"
	"io"
	"net"
	"regexp"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

func FuzzCommand(f *testing.F) {
	for _, line := range []string{
		"MAIL FROM:<a@example.com> SIZE=1 BODY=8BITMIME ENVID=a+2B SMTPUTF8", "mail from: a@[IPv6:::1]", "MAIL FROM:<>",
		`RCPT TO:<@a,@[IPv6:::1]:"b\">c"@example.net> NOTIFY=NEVER`, "RCPT TO:<postmaster>", "AUTH PLAIN AGEAYg==", "EHLO \xff\u202e x", "GET / HTTP/1.1",
	} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		c := parseCommand(line)
		if strings.ContainsAny(c.argument, "\r\n\x00") || c.verb == "" && c.argument != "" {
			t.Fatalf("parsed as %q", c)
		}
		if _, err := envelope.NewField("X-HeloDomain", heloName(c.argument)); err != nil {
			t.Fatal(err)
		}
		var address envelope.Address
		env, size, err := parseMail(c.argument)
		if err == nil {
			address = env.Sender
		}
		if c.verb == verbRcpt {
			var path string
			if path, _, err = cutPath(c.argument, "TO:"); err == nil {
				address, err = parseMailbox(path, true, "5.1.3")
			}
		}
		if err != nil {
			if !statusOf(err).Permanent() {
				t.Fatalf("a syntax error gave %v", err)
			}
			return
		}
		// The next server must read the address as we did.
		again, _, err := parseMail("FROM:<" + string(address) + "> SMTPUTF8")
		if err != nil || again.Sender != address || size < 0 {
			t.Fatalf("%q of size %d reads back as %+v, %v", address, size, again, err)
		}
	})
}

// chunked is a connection that gives its input a few bytes at a time.
type chunked struct {
	net.Conn
	input *bytes.Reader
	size  int
}

func (c chunked) Read(p []byte) (int, error) { return c.input.Read(p[:min(len(p), c.size)]) }

var (
	anyLineEnd = regexp.MustCompile("\r\r\n|\r\n|\r|\n")
	stuffedDot = regexp.MustCompile(`(\r\n)\.([^\r\n])|(\n)\.(\.)`)
)

// FuzzData compares the reader, on input in pieces, with a slow and simple model.
func FuzzData(f *testing.F) {
	for _, data := range []string{
		".\r\nQUIT", "a\r\n..b\r\n.c\r\n.\r\n", "a\n.\nb\r.\rc\r\n.\nd\n.\r\n\n..\r\r\r\n.\r\r\n.\r\nx", "cut\r\n.\r",
		strings.Repeat("\n", 2*inputSize) + "\r\n.\r\n",
	} {
		f.Add([]byte(data), uint16(0))
		f.Add([]byte(data), uint16(inputSize))
	}
	f.Fuzz(func(t *testing.T, data []byte, size uint16) {
		conn := chunked{input: bytes.NewReader(data), size: int(size) + 1}
		w := wire{conn: conn, buffer: make([]byte, inputSize)}
		var got []byte
		err := w.readData(func(chunk []byte) bool {
			if bytes.HasSuffix(chunk, []byte("\r")) {
				t.Fatal("a chunk ends inside a line end")
			}
			got = append(got, chunk...)
			return true
		})

		content, after, ended := strings.Cut("\r\n"+string(data), "\r\n.\r\n")
		if ended != (err == nil) {
			t.Fatalf("the data ended: %v, and the error is %v", ended, err)
		}
		if !ended {
			return
		}
		want := anyLineEnd.ReplaceAllString(stuffedDot.ReplaceAllString(content+"\r\n", "$1$2$3$4")[2:], "\r\n")
		unread, _ := io.ReadAll(conn.input)
		if rest := string(w.input) + string(unread); string(got) != want || rest != after {
			t.Fatalf("got %q and left %q, want %q and %q", got, rest, want, after)
		}
	})
}
