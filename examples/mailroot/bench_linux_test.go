package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postfixtest"
	"github.com/mailroot/mailroot/internal/postgrestest"
)

// These benchmarks run the real command with its defaults, tracking log included,
// and deliver to Postfix's smtp-sink. docs/performance.md has their figures.

const raceSize = 4000

var fourKB = mail("mary@example.net", strings.Repeat(strings.Repeat("x", 76)+"\r\n", 50))

type bench struct {
	*testing.B
	binary string
}

func newBench(b *testing.B) bench {
	binary := filepath.Join(b.TempDir(), "mailroot")
	if out, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	return bench{b, binary}
}

// backlog returns a root with count files that were finished long ago.
func (b bench) backlog(count int, message string) string {
	root := b.TempDir()
	for i := range count {
		put(b, filepath.Join(root, "pickup", strconv.Itoa(i)+".eml"), message)
	}
	syscall.Sync()
	return root
}

func (b bench) start(root, smartHost string, flags ...string) (stop func()) {
	cmd := exec.Command(b.binary, append([]string{"run", "--root", root, "--smarthost", smartHost, "--rate", "0"}, flags...)...)
	mailtest.Must(b, cmd.Start())
	return func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
}

func (b bench) await(sink *postfixtest.Sink, began time.Time) time.Duration {
	select {
	case <-sink.Done:
	case <-time.After(3 * time.Minute):
		b.Fatal("the sink did not get every message")
	}
	return time.Since(began)
}

// ownPickup includes the command's start, while Postfix's clock starts once it is up.
func (b bench) ownPickup(count int, flags ...string) time.Duration {
	root, sink := b.backlog(count, fourKB), postfixtest.StartSink(b, count)
	began := time.Now()
	defer b.start(root, sink.Addr, flags...)()
	return b.await(sink, began)
}

func (b bench) postfixPickup() time.Duration {
	sink := postfixtest.StartSink(b, raceSize)
	server := postfixtest.New(b, postfixtest.Config{RelayHost: sink.Addr})
	server.Sendmail(b, sender, []byte(fourKB))
	first, _ := filepath.Glob(filepath.Join(server.Maildrop, "*"))
	queued, err := os.ReadFile(first[0])
	mailtest.Must(b, err)
	for i := 1; i < raceSize; i++ {
		draft := filepath.Join(server.Maildrop, "draft")
		mailtest.Must(b, os.WriteFile(draft, queued, 0o744))
		var stat syscall.Stat_t // a queue ID ends in its file's inode number
		mailtest.Must(b, syscall.Stat(draft, &stat))
		mailtest.Must(b, os.Rename(draft, filepath.Join(server.Maildrop, fmt.Sprintf("%05X%X", i, stat.Ino))))
	}
	syscall.Sync()
	server.Start(b)
	defer server.Stop()
	return b.await(sink, time.Now())
}

func (b bench) sendLoad(address string, sink *postfixtest.Sink) time.Duration {
	began := time.Now()
	mailtest.Must(b, exec.Command(mailtest.Require(b, "smtp-source"), "-d", "-s", "20", "-m", strconv.Itoa(raceSize), "-l", "4000",
		"-M", "client.example.org", "-f", sender, "-t", "mary@example.net", address).Run())
	return b.await(sink, began)
}

func (b bench) ownSMTP() time.Duration {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	mailtest.Must(b, err)
	address, sink := l.Addr().String(), postfixtest.StartSink(b, raceSize)
	mailtest.Must(b, l.Close())
	defer b.start(b.TempDir(), sink.Addr, "--listen", address, "--accept", "example.net")()
	time.Sleep(500 * time.Millisecond)
	return b.sendLoad(address, sink)
}

func (b bench) postfixSMTP() time.Duration {
	sink := postfixtest.StartSink(b, raceSize)
	server := postfixtest.New(b, postfixtest.Config{RelayHost: sink.Addr})
	server.Start(b)
	defer server.Stop()
	return b.sendLoad(server.Addr, sink)
}

// latency returns the median time from submitting one message to its arrival.
func (b bench) latency(hop *smartHost, submit func(i int)) time.Duration {
	time.Sleep(500 * time.Millisecond)
	var waits []time.Duration
	for i := range 30 {
		began := time.Now()
		submit(i)
		hop.next(b)
		waits = append(waits, time.Since(began))
		time.Sleep(20 * time.Millisecond)
	}
	return median(waits)
}

func (b bench) ownLatency() time.Duration {
	root, hop := b.TempDir(), startSmartHost(b, nil)
	defer b.start(root, hop.address)()
	return b.latency(hop, func(i int) {
		draft := filepath.Join(root, "draft")
		mailtest.Must(b, errors.Join(os.WriteFile(draft, []byte(fourKB), 0o600), os.Rename(draft, filepath.Join(root, "pickup", strconv.Itoa(i)+".eml"))))
	})
}

func (b bench) postfixLatency() time.Duration {
	hop := startSmartHost(b, nil)
	server := postfixtest.New(b, postfixtest.Config{RelayHost: hop.address})
	server.Start(b)
	defer server.Stop()
	return b.latency(hop, func(int) { server.Sendmail(b, sender, []byte(fourKB)) })
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// compare runs two jobs in turn, and reports their medians and that of their ratio.
func (b bench) compare(names [2]string, jobs [2]func() time.Duration, unit string, convert func(time.Duration) float64) {
	var times [2][]time.Duration
	var ratios []float64
	for b.Loop() {
		first, second := jobs[0](), jobs[1]()
		times[0], times[1], ratios = append(times[0], first), append(times[1], second), append(ratios, float64(second)/float64(first))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ratios), "ratio")
	for i, name := range names {
		b.ReportMetric(convert(median(times[i])), name+"-"+unit)
	}
}

func BenchmarkAgainstPostfix(b *testing.B) {
	names := [2]string{"mailroot", "postfix"}
	perSecond := func(d time.Duration) float64 { return raceSize / d.Seconds() }
	b.Run("pickup", func(tb *testing.B) {
		b := newBench(tb)
		b.compare(names, [2]func() time.Duration{func() time.Duration { return b.ownPickup(raceSize) }, b.postfixPickup}, "msg/s", perSecond)
	})
	b.Run("smtp", func(tb *testing.B) {
		b := newBench(tb)
		b.compare(names, [2]func() time.Duration{b.ownSMTP, b.postfixSMTP}, "msg/s", perSecond)
	})
	b.Run("latency", func(tb *testing.B) {
		b := newBench(tb)
		b.compare(names, [2]func() time.Duration{b.ownLatency, b.postfixLatency}, "ms", func(d time.Duration) float64 { return d.Seconds() * 1000 })
	})
	b.Run("postgres", func(tb *testing.B) {
		b := newBench(tb)
		b.compare(names, [2]func() time.Duration{func() time.Duration {
			cluster := postgrestest.Start(b)
			defer cluster.Stop(b)
			return b.ownPickup(raceSize, "--config", sharedStoreConfig(b, cluster))
		}, b.postfixPickup}, "msg/s", perSecond)
	})
}

// BenchmarkBacklog shows whether a message costs more when many wait.
func BenchmarkBacklog(tb *testing.B) {
	b := newBench(tb)
	each := func(count int) func() time.Duration {
		return func() time.Duration { return b.ownPickup(count) / time.Duration(count) }
	}
	b.compare([2]string{"10k", "100k"}, [2]func() time.Duration{each(10_000), each(100_000)}, "µs/msg",
		func(d time.Duration) float64 { return d.Seconds() * 1e6 })
}

func BenchmarkLargeMessage(tb *testing.B) {
	b := newBench(tb)
	var peak float64
	for b.Loop() {
		// Written in pieces, as a child's peak starts at its parent's size.
		root, sink := b.backlog(1, mail("mary@example.net", "")), postfixtest.StartSink(b, 0)
		file, err := os.OpenFile(filepath.Join(root, "pickup", "0.eml"), os.O_WRONLY|os.O_APPEND, 0)
		mailtest.Must(b, err)
		for range 100 << 10 {
			_, err = io.WriteString(file, strings.Repeat(strings.Repeat("x", 510)+"\r\n", 2))
		}
		mailtest.Must(b, errors.Join(err, file.Close()))
		cmd := exec.Command(b.binary, "run", "--once", "--root", root, "--smarthost", sink.Addr)
		if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "1 delivered") {
			b.Fatalf("%v: %s", err, out)
		}
		peak = max(peak, float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss))
	}
	b.ReportMetric(peak/1024, "resident-MiB")
}
