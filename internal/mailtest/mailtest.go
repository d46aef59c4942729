// Package mailtest holds helpers that the module's own tests share.
package mailtest

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

// Require returns the path of an outside program. Where it is missing the test
// is skipped, except in CI, where it fails.
func Require(t testing.TB, program string) string {
	t.Helper()
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Unavailable(t, program+" is not installed")
	return ""
}

// Unavailable skips a test that this machine cannot run, or fails it in CI.
func Unavailable(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}

// Envelope returns an envelope with the given addresses.
func Envelope(sender envelope.Address, recipients ...envelope.Address) *envelope.Envelope {
	env := &envelope.Envelope{ID: "test-id", Sender: sender}
	for _, address := range recipients {
		env.Recipients = append(env.Recipients, envelope.Recipient{Address: address})
	}
	return env
}

// Message returns the message that text spells, with its line ends made CRLF.
func Message(t testing.TB, text string) *envelope.Message {
	t.Helper()
	text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\n", "\r\n")
	head, body, _ := strings.Cut(text, "\r\n\r\n")
	header, err := envelope.ParseHeader(head + "\r\n")
	if err != nil {
		t.Fatal(err)
	}
	return &envelope.Message{Header: header, Body: envelope.NewBody([]byte(body))}
}

// Text returns the whole of msg.
func Text(t testing.TB, msg *envelope.Message) string {
	t.Helper()
	var out strings.Builder
	if _, err := msg.WriteTo(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

// Must fails the test at once if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
