package pickup_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
)

// BenchmarkWatcher drains a backlog of 4 KB files into a transport that does
// nothing. The cost of a message should not depend on the size of the backlog.
func BenchmarkWatcher(b *testing.B) {
	text := []byte("From: app@example.com\r\nTo: mary@example.net\r\nSubject: speed\r\n\r\n" + strings.Repeat(strings.Repeat("x", 76)+"\r\n", 50))
	for _, backlog := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint("backlog=", backlog), func(b *testing.B) {
			dir := b.TempDir()
			for b.Loop() {
				b.StopTimer()
				for i := range backlog {
					path := filepath.Join(dir, strconv.Itoa(i)+".eml")
					mailtest.Must(b, os.WriteFile(path, text, 0o600))
					mailtest.Must(b, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
				}
				b.StartTimer()
				runUntilSent(b, dir, backlog)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*backlog), "ns/message")
		})
	}
}

// runUntilSent uses Run rather than Drain, so that notifications and polls count.
func runUntilSent(b *testing.B, dir string, count int) {
	ctx, stop := context.WithCancel(b.Context())
	defer stop()
	var sent atomic.Int64
	w := &pickup.DirectoryWatcher{
		Dir: dir, Limiter: pickup.PerMinute(0), Concurrency: 256,
		Transport: envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error {
			if sent.Add(1) == int64(count) {
				stop()
			}
			return nil
		}),
	}
	mailtest.Must(b, w.Run(ctx))
}
