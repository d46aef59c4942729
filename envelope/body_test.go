package envelope_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestEverySliceOfAJoinedBodyReadsRight(t *testing.T) {
	const whole = "onetwothree"
	body := envelope.JoinBodies(envelope.NewBody([]byte("one")), envelope.Body{},
		envelope.JoinBodies(envelope.NewBodyAt(strings.NewReader("-two-"), 4).Slice(1, 99), envelope.NewBody([]byte("three"))))
	for start := range len(whole) + 1 {
		for end := start; end <= len(whole); end++ {
			slice, want := body.Slice(int64(start), int64(end)), whole[start:end]
			mailtest.Must(t, iotest.TestReader(slice.Open(), []byte(want)))
			var written strings.Builder
			if n, err := slice.WriteTo(&written); written.String() != want || int(n) != len(want) || err != nil {
				t.Fatalf("[%d:%d] wrote %q, %d, %v", start, end, written.String(), n, err)
			}
		}
	}
}

func TestABodyWhoseFileShrankIsAnError(t *testing.T) {
	body := envelope.JoinBodies(envelope.NewBody([]byte("a")), envelope.NewBodyAt(strings.NewReader("short"), 100))
	_, writeErr := body.WriteTo(io.Discard)
	_, bytesErr := body.Bytes()
	_, readErr := io.ReadAll(body.Open())
	for _, err := range []error{writeErr, bytesErr, readErr} {
		if !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("got %v", err)
		}
	}
}

func TestADetachedMessageOutlivesItsFile(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "body"))
	mailtest.Must(t, err)
	_, err = file.WriteString("hello\r\n")
	mailtest.Must(t, err)
	msg := &envelope.Message{Header: parseHeader(t, "A: 1\r\n"), Body: envelope.NewBodyAt(file, 7)}
	detached, err := msg.Detach()
	mailtest.Must(t, errors.Join(err, file.Close()))
	if got := mailtest.Text(t, detached); got != "A: 1\r\n\r\nhello\r\n" || detached.Size() != int64(len(got)) {
		t.Errorf("got %q, of size %d", got, detached.Size())
	}
	if _, err := msg.Detach(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("detaching from a closed file gave %v", err)
	}
}
