package tracking

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	"unicode"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

var noon = time.Date(2025, 3, 4, 12, 0, 0, 7e6, time.UTC)

func openLog(t testing.TB, dir string, cfg Config) *Log {
	t.Helper()
	log, err := Open(dir, cfg)
	mailtest.Must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	return log
}

// logged returns a directory with a closed log of the events.
func logged(t testing.TB, cfg Config, events ...envelope.Event) string {
	t.Helper()
	dir := t.TempDir()
	log := openLog(t, dir, cfg)
	for _, e := range events {
		log.Record(e)
	}
	mailtest.Must(t, log.Close())
	return dir
}

func find(t testing.TB, dir string, q Query) []envelope.Event {
	t.Helper()
	events, err := Search(t.Context(), dir, q)
	mailtest.Must(t, err)
	return events
}

// contents returns the names and texts of a log's files, oldest first.
func contents(t testing.TB, dir, prefix string) (names, texts []string) {
	t.Helper()
	files, err := listFiles(dir, prefix)
	mailtest.Must(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file.path)
		mailtest.Must(t, err)
		names, texts = append(names, filepath.Base(file.path)), append(texts, string(text))
	}
	return names, texts
}

// records reads the log as another program would.
func records(t testing.TB, dir string) (all [][]string) {
	t.Helper()
	_, texts := contents(t, dir, trackingPrefix)
	for _, text := range texts {
		reader := csv.NewReader(strings.NewReader(text))
		reader.Comment, reader.FieldsPerRecord = '#', columns
		rows, err := reader.ReadAll()
		mailtest.Must(t, err)
		all = append(all, rows...)
	}
	return all
}

func sent(n int) envelope.Event {
	id := fmt.Sprintf("%08x-5b1c-4e0a-9d57-1f0e6c2a7b90", uint32(n)*2654435761)
	return envelope.Event{
		Time: noon.Add(time.Duration(n) * time.Second), Kind: envelope.EventSend, Stage: envelope.StageQueue,
		ID: id, QueueID: "0195" + id[4:], MessageID: "<" + id + "@example.com>", Subject: fmt.Sprint("Invoice ", n), Size: 4096,
		Sender: "app@example.com", Recipients: []envelope.Address{envelope.Address(fmt.Sprintf("user%d@example.net", n))},
		Origin: envelope.Origin{Channel: envelope.ChannelPickup}, Hop: "default", Remote: "mx.example.net",
		Reply: "250 2.0.0 Ok", Duration: 1500 * time.Microsecond,
	}
}

func TestExchangeFormat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := envelope.Origin{Channel: envelope.ChannelSMTP, Source: "inbound", Helo: "pc.example.org", IP: netip.MustParseAddr("192.0.2.1")}
		dir := logged(t, Config{Hostname: "gw.example.com"},
			envelope.Event{Time: noon, Kind: envelope.EventReceive, Stage: envelope.StageSMTP, ID: "e1", MessageID: "<1@x>", Subject: "Hi, all",
				Size: 9, Sender: "a@x", Recipients: []envelope.Address{"b@y", "c@y"}, Origin: client},
			envelope.Event{Time: noon, Kind: envelope.EventSend, Stage: envelope.StageQueue, ID: "e2", QueueID: "q2", Hop: "relay",
				Recipients: []envelope.Address{"a@x"}, Remote: "mx.x", Reply: "250 Ok", Duration: time.Millisecond})
		want := mailtest.CRLF(`#Software: mailroot
#Version: 1.0
#Log-Type: Message Tracking Log
#Date: 2000-01-01T00:00:00.000Z
#Fields: date-time,client-ip,client-hostname,server-ip,server-hostname,source-context,connector-id,source,event-id,internal-message-id,message-id,network-message-id,recipient-address,recipient-status,total-bytes,recipient-count,related-recipient-address,reference,message-subject,sender-address,return-path,message-info,directionality,tenant-id,original-client-ip,original-server-ip,custom-data
2025-03-04T12:00:00.007Z,192.0.2.1,pc.example.org,,gw.example.com,,inbound,SMTP,RECEIVE,,<1@x>,e1,b@y;c@y,,9,2,,,"Hi, all",a@x,a@x,,Incoming,,192.0.2.1,,S:Channel=smtp
2025-03-04T12:00:00.007Z,,,,mx.x,,relay,SMTP,SEND,q2,,e2,a@x,250 Ok,0,1,,,,,<>,,Originating,,,,S:Stage=QUEUE;S:Duration=1000us
`)
		if names, texts := contents(t, dir, trackingPrefix); len(names) != 1 || names[0] != "MSGTRK20000101-1.log" || texts[0] != want {
			t.Errorf("got %q:\n%s\nwant:\n%s", names, texts, want)
		}
	})
}

func TestEventsComeBackWhole(t *testing.T) {
	for kind, source := range map[envelope.EventKind]string{
		envelope.EventReceive: "ADMIN", envelope.EventReport: "DSN", envelope.EventPoison: "POISONMESSAGE",
		envelope.EventDeliver: "STOREDRIVER", envelope.EventSend: "GATEWAY", "CUSTOM": "ADMIN",
	} {
		want := envelope.Event{
			Time: noon, Kind: kind, Stage: envelope.StageDirectory, ID: "=id,1", MessageID: "<m@x>", Subject: `=Счёт "7"; -5%`, Size: 1 << 33,
			Sender: "+1555@sms.example", Recipients: []envelope.Address{`"a;b"@x`, "-c%3B@x", "o'neil@x"}, Related: "list@x",
			Reference: "ref", File: `C:\mail\a.eml`, QueueID: "q", Hop: "hop", Remote: "drop", Agent: "a;S:Hook=forged", Hook: "OnX", Action: "Tag",
			Reason: "because", Duration: time.Hour,
			Origin: envelope.Origin{Channel: envelope.ChannelReplay, Source: "s", CreatedBy: "c", Helo: "h", IP: netip.MustParseAddr("2001:db8::1"), Account: "u", RelayRule: "r"},
		}
		dir := logged(t, Config{}, want)
		if got := find(t, dir, Query{}); !reflect.DeepEqual(got, []envelope.Event{want}) {
			t.Errorf("got  %+v\nwant %+v", got, want)
		}
		if got := records(t, dir)[0][colSource]; got != source {
			t.Errorf("the source of %s is %s, want %s", kind, got, source)
		}
	}
}

func FuzzTextFromMail(f *testing.F) {
	for _, seed := range []string{"x\r\n2025-03-04T12:00:00.007Z,forged", "=cmd|' /C calc'!A0", "\x1b[2J\u009b\u202e", `a",b`, "a; @b", "<Ж>", "\xff%3B"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		address := envelope.Address(text)
		dir := logged(t, Config{}, envelope.Event{
			Kind: envelope.EventFail, ID: "id", MessageID: text, Subject: text, Sender: address, Recipients: []envelope.Address{address, "b@x"},
			File: text, Reply: text, Reason: text, Origin: envelope.Origin{Helo: text, Account: text},
		})
		rows := records(t, dir)
		if len(rows) != 1 {
			t.Fatalf("one event made the rows %q", rows)
		}
		for _, cell := range rows[0] {
			if strings.ContainsFunc(cell, func(r rune) bool { return !unicode.IsGraphic(r) }) || len(cell) > 1 && strings.ContainsAny(cell[:1], "=+-@") {
				t.Errorf("the cell %q is not inert", cell)
			}
		}
		if text != strings.TrimSpace(text) || text == "<>" || len(text) > maxItem {
			return
		}
		if got := find(t, dir, Query{Text: text}); len(got) != 1 || len(got[0].Recipients) != 2 {
			t.Errorf("a search for %q found %+v", text, got)
		}
	})
}

func TestLargeEvents(t *testing.T) {
	e := sent(1)
	e.Reason, e.Recipients = strings.Repeat("\x00", 3<<20), nil
	for i := range 2*maxRowRecipients + 1 {
		e.Recipients = append(e.Recipients, envelope.Address(fmt.Sprint(i, strings.Repeat("\x01", 2*maxItem))))
	}
	got := find(t, logged(t, Config{}, e), Query{Text: e.ID})
	if len(got) != 3 || len(got[0].Recipients) != maxRowRecipients || !strings.HasPrefix(string(got[2].Recipients[0]), "400") {
		t.Errorf("got %d events, want the recipients spread over 3", len(got))
	}
}

func TestOmitSubjects(t *testing.T) {
	if got := records(t, logged(t, Config{OmitSubjects: true}, sent(1)))[0][colSubject]; got != "" {
		t.Errorf("the subject %q was logged", got)
	}
}

func TestFlushesSoonAndRotatesDaily(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		log := openLog(t, dir, Config{})
		for day := range 2 {
			log.Record(sent(day))
			synctest.Wait()
			if got := len(records(t, dir)); got != day {
				t.Fatalf("%d rows at once, want the new one buffered", got)
			}
			time.Sleep(flushDelay)
			synctest.Wait()
			if got := len(records(t, dir)); got != day+1 {
				t.Fatalf("%d rows after the delay, want %d", got, day+1)
			}
			time.Sleep(24 * time.Hour)
		}
		names, texts := contents(t, dir, trackingPrefix)
		if !slices.Equal(names, []string{"MSGTRK20000101-1.log", "MSGTRK20000102-1.log"}) || !strings.Contains(texts[1], "#Date: 2000-01-02T") {
			t.Errorf("got %q: %q", names, texts)
		}
	})
}

func TestSizeLimits(t *testing.T) {
	var events []envelope.Event
	for n := range 500 {
		events = append(events, sent(n))
	}
	dir := logged(t, Config{MaxFileSize: 4000, MaxTotalSize: 50_000}, events...)
	_, texts := contents(t, dir, trackingPrefix)
	for _, text := range texts {
		if len(text) > 4000 || !strings.HasPrefix(text, "#Software") {
			t.Errorf("a file has %d bytes, and starts %.20q", len(text), text)
		}
	}
	if total := len(strings.Join(texts, "")); total > 50_000 || total < 40_000 {
		t.Errorf("the files come to %d bytes", total)
	}
	if got := find(t, dir, Query{Limit: 500}); !reflect.DeepEqual(got, events[500-len(got):]) || len(got) < 100 {
		t.Errorf("the %d events that remain are not the latest", len(got))
	}
	if got := records(t, logged(t, Config{MaxFileSize: 1, MaxTotalSize: -1}, events[:3]...)); len(got) != 3 {
		t.Errorf("%d rows in files that are too small for one, want 3", len(got))
	}
}

func TestAgeLimitSparesOtherFiles(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		others := []string{"MSGTRK19991201-1.log.gz", "MSGTRK19991201-01.log", "MSGTRKMD19991201-1.log", "RECV19991201-1.log", "19991201-1.log"}
		for _, name := range append(others, "MSGTRK19991201-1.log") {
			mailtest.Must(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
			mailtest.Must(t, os.Chtimes(filepath.Join(dir, name), time.Now(), time.Now()))
		}
		openLog(t, dir, Config{MaxAge: 48 * time.Hour})
		for _, want := range []int{len(others) + 1, len(others)} {
			time.Sleep(47 * time.Hour)
			synctest.Wait()
			if entries, _ := os.ReadDir(dir); len(entries) != want {
				t.Errorf("got %v, want %d files", entries, want)
			}
		}
	})
}

func TestRestartAndTornLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := logged(t, Config{}, sent(1))
		restart := func(n int) {
			log := openLog(t, dir, Config{})
			log.Record(sent(n))
			mailtest.Must(t, log.Close())
		}
		restart(2)
		names, texts := contents(t, dir, trackingPrefix)
		if len(names) != 1 || strings.Count(texts[0], "#Fields") != 1 {
			t.Fatalf("a restart gave %q: %q", names, texts)
		}
		mailtest.Must(t, os.Truncate(filepath.Join(dir, names[0]), int64(len(texts[0])-5)))
		restart(3)
		if got := find(t, dir, Query{}); !reflect.DeepEqual(got, []envelope.Event{sent(1), sent(3)}) {
			t.Errorf("got %+v, want all but the torn event", got)
		}
	})
}

func TestFullDiskIsLoggedAndOutlived(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("needs /dev/full")
	}
	synctest.Test(t, func(t *testing.T) {
		dir, said := t.TempDir(), new(bytes.Buffer)
		link := filepath.Join(dir, "MSGTRK20000101-1.log")
		mailtest.Must(t, os.Symlink("/dev/full", link))
		log := openLog(t, dir, Config{Logger: slog.New(slog.NewTextHandler(said, nil))})
		for n := range 10 {
			log.Record(sent(n))
			time.Sleep(time.Second)
		}
		synctest.Wait()
		if got := said.String(); strings.Count(got, "\n") != 1 || !strings.Contains(got, "no space left") {
			t.Errorf("logged %q, want one complaint", got)
		}
		mailtest.Must(t, os.RemoveAll(dir))
		log.Record(sent(10))
		mailtest.Must(t, log.Close())
		if got := len(records(t, dir)); got != 1 || !strings.Contains(said.String(), "lines=9") {
			t.Errorf("%d rows once there was room, and logged %q", got, said)
		}
	})
}

func TestStalledDiskBoundsMemory(t *testing.T) {
	var said bytes.Buffer
	w, err := openWriter(t.TempDir(), "RECV", Config{Logger: slog.New(slog.NewTextHandler(&said, nil))})
	mailtest.Must(t, err)
	line := append(make([]byte, 1<<20-1), '\n')
	w.diskMu.Lock()
	for range maxPending/len(line) + 3 {
		_, err := w.Write(line)
		mailtest.Must(t, err)
	}
	w.diskMu.Unlock()
	mailtest.Must(t, w.Close())
	if !strings.Contains(said.String(), "lines=3") {
		t.Errorf("logged %q, want 3 lines lost", &said)
	}
}

func TestSearchWhileWriting(t *testing.T) {
	dir := t.TempDir()
	log := openLog(t, dir, Config{MaxFileSize: 64 << 10})
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			for n := w * 500; n < (w+1)*500; n++ {
				if log.Record(sent(n)); n%250 != 0 {
					continue
				}
				got, err := log.History(t.Context(), sent(n).MessageID, time.Time{}, time.Time{}, 0)
				if err != nil || !reflect.DeepEqual(got, []envelope.Event{sent(n)}) {
					t.Errorf("got %+v, %v", got, err)
				}
			}
		})
	}
	writers.Wait()
	mailtest.Must(t, log.Close())
	log.Record(sent(0))
	mailtest.Must(t, log.Close())
	if got := len(records(t, dir)); got != 2000 {
		t.Errorf("%d rows, want 2000", got)
	}
}

func TestWriterRepeatsPreamble(t *testing.T) {
	dir := t.TempDir()
	if _, err := OpenWriter(dir, "../RECV", Config{}); err == nil {
		t.Error("a path passed for a prefix")
	}
	w, err := OpenWriter(dir, "RECV", Config{MaxFileSize: 20})
	mailtest.Must(t, err)
	for _, text := range []string{"#Fields: a\r\none\r\n", "two\r\n"} {
		_, err := io.WriteString(w, text)
		mailtest.Must(t, err)
	}
	mailtest.Must(t, w.Close())
	if _, texts := contents(t, dir, "RECV"); !slices.Equal(texts, []string{"#Fields: a\r\none\r\n", "#Fields: a\r\ntwo\r\n"}) {
		t.Errorf("got %q", texts)
	}
	if _, err := w.Write([]byte("late\n")); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("a write after Close gave %v", err)
	}
}

func BenchmarkRecord(b *testing.B) {
	log, e := openLog(b, b.TempDir(), Config{MaxTotalSize: 100 << 20}), sent(1)
	b.ReportAllocs()
	for b.Loop() {
		log.Record(e)
	}
}
