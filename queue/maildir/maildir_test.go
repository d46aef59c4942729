package maildir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func files(t *testing.T, root, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(root, pattern))
	mailtest.Must(t, err)
	return paths
}

func send(ctx context.Context, t *testing.T, transport Transport, to ...envelope.Address) error {
	return transport.Send(ctx, mailtest.Envelope("s@example.com", to...), mailtest.Message(t, "Subject: s\n\nhello\n"))
}

func codes(err error, recipients int) string {
	var words []string
	for _, status := range envelope.Classify(err, recipients) {
		if status == nil {
			words = append(words, "ok")
		} else {
			words = append(words, string(status.Enhanced))
		}
	}
	return strings.Join(words, " ")
}

func TestDelivery(t *testing.T) {
	root := filepath.Join(t.TempDir(), "mail")
	const kept = "Received: by a\nX-MS-Exchange-Organization-scl: 1\n"
	msg := mailtest.Message(t, "Return-Path: <forged@example.org>\n"+kept+"X-MS-Exchange-Organization-SCLx: 1\nX-MS-Exchange-Forest-SCL: 1\n\n.\x00\n")
	before := mailtest.Text(t, msg)
	var traced []envelope.Delivery
	ctx := envelope.WithDeliveryTrace(t.Context(), func(d envelope.Delivery) { traced = append(traced, d) })
	mailtest.Must(t, Transport{Root: root}.Send(ctx, mailtest.Envelope("", "a@example.net", "b@example.net", "A@EXAMPLE.net"), msg))
	for i, user := range []string{"a", "b"} {
		dir := filepath.Join(root, "example.net", user)
		got := files(t, dir, "*/*")
		if len(got) != 1 || filepath.Dir(got[0]) != filepath.Join(dir, "new") || len(files(t, dir, "*")) != 3 {
			t.Fatalf("%s holds %v", dir, got)
		}
		data, err := os.ReadFile(got[0])
		want := strings.ReplaceAll("Return-Path: <>\nDelivered-To: "+user+"@example.net\n"+kept+"\n.\x00\n", "\n", "\r\n")
		if string(data) != want || !strings.HasSuffix(got[0], fmt.Sprintf(",S=%d", len(want))) {
			t.Errorf("%s holds %q, error %v", got[0], data, err)
		}
		if d := traced[i]; len(traced) != 3 || !d.Final || d.Remote != dir || d.Recipients[0].Local() != user {
			t.Errorf("traced %+v", traced)
		}
	}
	if mailtest.Text(t, msg) != before {
		t.Error("Send changed its argument")
	}
	mailtest.Must(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestEachRecipientHasItsOwnFate(t *testing.T) {
	root := t.TempDir()
	mailtest.Must(t, os.MkdirAll(filepath.Join(root, "example.net", "a"), 0o700))
	mailtest.Must(t, os.WriteFile(filepath.Join(root, "example.net", "blocked"), nil, 0o600))
	err := send(t.Context(), t, Transport{Root: root, ExistingOnly: true}, "blocked@example.net", "nobody@example.net", "../a@example.net", "a@example.net")
	if got := codes(err, 4); got != "4.2.0 5.1.1 5.1.3 ok" || len(files(t, root, "*/*")) != 2 {
		t.Errorf("got %s and %v", got, files(t, root, "*/*"))
	}
}

func TestUnavailable(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	mailtest.Must(t, os.WriteFile(file, nil, 0o600))
	for _, transport := range []Transport{{}, {Root: file}, {Root: file, ExistingOnly: true}, {Root: file + "-missing", ExistingOnly: true}} {
		if err := send(t.Context(), t, transport, "a@example.net"); !errors.Is(err, envelope.ErrUnavailable) {
			t.Errorf("%+v: got %v", transport, err)
		}
	}
}

type failingReader struct{ err error }

func (r failingReader) ReadAt([]byte, int64) (int, error) { return 0, r.err }

func TestFailedCopyLeavesNothing(t *testing.T) {
	for cause, want := range map[error]string{syscall.EIO: "4.2.0", syscall.EDQUOT: "4.2.2", syscall.ENOSPC: "4.3.1"} {
		root := t.TempDir()
		msg := &envelope.Message{Body: envelope.NewBodyAt(failingReader{cause}, 10)}
		err := Transport{Root: root}.Send(t.Context(), mailtest.Envelope("", "a@example.net"), msg)
		if left := files(t, root, "*/*/*/*"); codes(err, 1) != want || len(left) > 0 || errors.Is(err, envelope.ErrUnavailable) != (want == "4.3.1") {
			t.Errorf("%v: got %v, leaving %v", cause, err, left)
		}
	}
}

func TestEndedContext(t *testing.T) {
	root := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	ctx = envelope.WithDeliveryTrace(ctx, func(envelope.Delivery) { cancel() })
	if got := codes(send(ctx, t, Transport{Root: root}, "a@example.net", "b@example.net"), 2); got != "ok 4.3.0" {
		t.Error(got)
	}
}

func TestConcurrentFirstDeliveries(t *testing.T) {
	const count = 8
	root := filepath.Join(t.TempDir(), "mail")
	var sending sync.WaitGroup
	for range count {
		sending.Go(func() {
			if err := send(t.Context(), t, Transport{Root: root}, "a@example.net"); err != nil {
				t.Error(err)
			}
		})
	}
	sending.Wait()
	if got := files(t, root, "example.net/a/new/*"); len(got) != count {
		t.Errorf("got %v", got)
	}
}

func TestDir(t *testing.T) {
	for address, want := range map[envelope.Address]string{
		"First.Last+tag@Example.NET": "example.net/first.last+tag",
		`"a"@example.net`:            "example.net/a",
		`".."@example.net`:           "example.net/%22..%22",
		"a/b@example.net":            "example.net/a%2fb",
		"a%2fb@example.net":          "example.net/a%252fb",
		"nul@com1.example":           "%63om1.example/%6eul",
		"\u212a@bücher.example":      "xn--bcher-kva.example/%e2%84%aa",
		"a@[IPv6:::1]":               "%5bipv6%3a%3a%3a1%5d/a",
	} {
		if got, err := (Transport{}).Dir(address); filepath.ToSlash(got) != want {
			t.Errorf("%s: got %s, %v", address, got, err)
		}
	}
}

// FuzzDir checks that different users get different, portable names.
func FuzzDir(f *testing.F) {
	long := strings.Repeat("é", 100)
	for _, pair := range [][2]string{{"a", "A"}, {"é", "e\u0301"}, {long + "a", long + "b"}, {`"..\\a"`, "a~1"}, {"con", "%63on"}} {
		f.Add(pair[0], pair[1])
	}
	portable := regexp.MustCompile(`^root/example\.net/[a-z0-9%_+-]([a-z0-9%_+=.-]{0,126}[a-z0-9_+-])?$`)
	f.Fuzz(func(t *testing.T, first, second string) {
		users := map[string]envelope.Address{}
		for _, local := range []string{first, second} {
			address, err := envelope.ParseAddress(local + "@example.net")
			if err != nil {
				return
			}
			dir, err := Transport{Root: "root", CaseSensitive: true}.Dir(address)
			if other, taken := users[dir]; err != nil || !portable.MatchString(filepath.ToSlash(dir)) || taken && other != address {
				t.Fatalf("%s gets %s, error %v", address, dir, err)
			}
			users[dir] = address
		}
	})
}
