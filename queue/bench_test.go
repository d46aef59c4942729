package queue_test

import (
	"context"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

// fill queues count messages of 4 KB from 256 callers at once.
func fill(b *testing.B, q *queue.Queue, env *envelope.Envelope, count int) {
	msg := mailtest.Message(b, letter+strings.Repeat(strings.Repeat("x", 76)+"\n", 50))
	var sent atomic.Int64
	var callers sync.WaitGroup
	for range 256 {
		callers.Go(func() {
			for sent.Add(1) <= int64(count) {
				if err := q.Send(b.Context(), env, msg); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	callers.Wait()
}

func openQueue(b *testing.B, dir string, cfg queue.Config) *queue.Queue {
	q, err := queue.Open(dir, cfg)
	mailtest.Must(b, err)
	b.Cleanup(func() { mailtest.Must(b, q.Close()) })
	return q
}

func runQueue(b *testing.B, q *queue.Queue) { go func() { _ = q.Run(b.Context()) }() }

// signalling refuses mail for "busy", and signals each other delivery.
func signalling(delivered chan<- struct{}) envelope.Transport {
	return envelope.TransportFunc(func(_ context.Context, env *envelope.Envelope, _ *envelope.Message) error {
		if env.Recipients[0].Address.Local() == "busy" {
			return busy
		}
		delivered <- struct{}{}
		return nil
	})
}

// BenchmarkThrough measures one message's way in and out of a queue on disk.
func BenchmarkThrough(b *testing.B) {
	delivered := make(chan struct{}, b.N)
	q := openQueue(b, b.TempDir(), queue.Config{Transport: signalling(delivered)})
	runQueue(b, q)
	b.ReportAllocs()
	b.ResetTimer()
	fill(b, q, mailtest.Envelope(sender, "a@example.net"), b.N)
	for range b.N {
		<-delivered
	}
}

// BenchmarkMillionDeferred needs about 6 GB of disk. Ready means that a new
// message has been taken and delivered.
func BenchmarkMillionDeferred(b *testing.B) {
	const count = 1_000_000
	dir, delivered := b.TempDir(), make(chan struct{}, 1)
	cfg := queue.Config{Transport: signalling(delivered), Retry: []time.Duration{time.Hour}, MaxDepth: -1}
	q := openQueue(b, dir, cfg)

	var peak atomic.Uint64
	watching, stopWatching := context.WithCancel(b.Context())
	defer stopWatching()
	go func() {
		for tick := time.Tick(100 * time.Millisecond); watching.Err() == nil; <-tick {
			var stats runtime.MemStats
			runtime.ReadMemStats(&stats)
			peak.Store(max(peak.Load(), stats.HeapInuse))
		}
	}()
	fill(b, q, mailtest.Envelope(sender, "busy@example.net"), count)
	mailtest.Must(b, q.Drain(b.Context()))

	var ready time.Duration
	for b.Loop() {
		mailtest.Must(b, q.Close())
		began := time.Now()
		q = openQueue(b, dir, cfg)
		runQueue(b, q)
		fill(b, q, mailtest.Envelope(sender, "a@example.net"), 1)
		<-delivered
		ready = max(ready, time.Since(began))
	}
	began := time.Now()
	if summary, err := q.Summarize(b.Context(), queue.Filter{}); err != nil || summary.States[queue.StateRetry] != count {
		b.Fatalf("summary %+v, %v", summary, err)
	}
	b.ReportMetric(time.Since(began).Seconds(), "s-to-summarize")
	b.ReportMetric(ready.Seconds(), "s-to-ready")
	b.ReportMetric(float64(peak.Load())/(1<<20), "peak-heap-MiB")
}

// BenchmarkRemoveAFlood removes 100,000 messages by filter while others are sent
// one after another, and reports the longest that one of those took.
func BenchmarkRemoveAFlood(b *testing.B) {
	const count = 100_000
	var longest time.Duration
	for b.Loop() {
		b.StopTimer()
		delivered := make(chan struct{}, 1)
		q := openQueue(b, b.TempDir(), queue.Config{Transport: signalling(delivered), Retry: []time.Duration{time.Hour}})
		fill(b, q, mailtest.Envelope("junk@example.org", "busy@example.net"), count)
		mailtest.Must(b, q.Drain(b.Context()))
		runQueue(b, q)
		b.StartTimer()

		var removed atomic.Bool
		go func() {
			defer removed.Store(true)
			if result, err := q.Remove(b.Context(), queue.Filter{SenderDomain: "example.org"}); result.Changed != count || err != nil {
				b.Errorf("Remove = %+v, %v", result, err)
			}
		}()
		for !removed.Load() {
			began := time.Now()
			mailtest.Must(b, q.Send(b.Context(), mailtest.Envelope(sender, "a@example.net"), mailtest.Message(b, letter)))
			<-delivered
			longest = max(longest, time.Since(began))
		}
	}
	b.ReportMetric(longest.Seconds()*1000, "ms-slowest-delivery")
}
