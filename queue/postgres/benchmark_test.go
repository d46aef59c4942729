package postgres

import (
	"context"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postgrestest"
	"github.com/mailroot/mailroot/internal/store"
	"github.com/mailroot/mailroot/queue"
)

// BenchmarkThreeGateways has three processes queue and deliver 30,000 messages of
// 4 KB with the default lease. In trouble, one is killed and the database crashes.
func BenchmarkThreeGateways(b *testing.B) {
	const total = 30_000
	for _, name := range []string{"calm", "trouble"} {
		b.Run(name, func(b *testing.B) {
			cluster := postgrestest.Start(b)
			var sum trialResult
			for b.Loop() {
				r := runTrial(newFixture(b, cluster), total, 0, name == "trouble")
				sum = trialResult{sum.lost + r.lost, sum.duplicated + r.duplicated, sum.elapsed + r.elapsed, sum.takeOver + r.takeOver, sum.outage + r.outage}
			}
			runs := float64(b.N)
			b.ReportMetric(runs*total/sum.elapsed.Seconds(), "msg/s")
			b.ReportMetric(float64(sum.lost), "lost")
			b.ReportMetric(float64(sum.duplicated), "duplicated")
			b.ReportMetric(sum.takeOver.Seconds()/runs, "takeover-s")
			b.ReportMetric(sum.outage.Seconds()/runs, "outage-s")
		})
	}
}

// BenchmarkBacklog works on a queue of 1,000,000 messages, from whose head
// 200,000 more have just gone without a vacuum.
func BenchmarkBacklog(b *testing.B) {
	f := newFixture(b, postgrestest.Start(b))
	f.config.Lease = 0
	n := f.open(f.config)
	f.sql(`ALTER TABLE messages SET (autovacuum_enabled = off);` + backlogSQL(1_200_000) + `DELETE FROM messages WHERE due <= to_timestamp(200001)`)
	b.Run("claim and remove 32", func(b *testing.B) {
		for b.Loop() {
			claims, _, err := n.Claim(b.Context(), ready, time.Now(), 32)
			if err != nil || len(claims) != 32 || f.commit(n, store.Change{Remove: claims}) != nil {
				b.Fatal(len(claims), err)
			}
		}
	})
	b.Run("sum up lanes", func(b *testing.B) {
		for b.Loop() {
			if _, err := n.Lanes(b.Context(), time.Now()); err != nil {
				b.Fatal(err)
			}
		}
	})
}

// BenchmarkRemove clears 100,000 junk messages by filter while other mail flows,
// and reports the longest that one of those messages took meanwhile.
func BenchmarkRemove(b *testing.B) {
	const junk = 100_000
	f := newFixture(b, postgrestest.Start(b))
	delivered := make(chan struct{})
	transport := envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error {
		delivered <- struct{}{}
		return nil
	})
	q, err := queue.Open("", queue.Config{Store: Store(f.config), Transport: transport, Hops: map[string]queue.Hop{"stuck": {Transport: transport}}})
	f.expect(err, nil)
	defer func() { f.expect(q.Close(), nil) }()
	f.expect(q.SuspendHop(b.Context(), "stuck"), nil)
	go func() { _ = q.Run(b.Context()) }()

	msg := smallMessage()
	flood := mailtest.Envelope("junk@example.com", "recipient@example.net")
	flood.Recipients[0].Hop = "stuck"
	var slowest time.Duration
	for b.Loop() {
		b.StopTimer()
		var senders errgroup.Group
		senders.SetLimit(256)
		for range junk {
			senders.Go(func() error { return q.Send(b.Context(), flood, msg) })
		}
		f.expect(senders.Wait(), nil)
		b.StartTimer()

		removed := make(chan error, 1)
		go func() {
			result, err := q.Remove(b.Context(), queue.Filter{Sender: flood.Sender})
			if err == nil && result.Changed != junk {
				err = fmt.Errorf("removed %d", result.Changed)
			}
			removed <- err
		}()
		for len(removed) == 0 {
			began := time.Now()
			f.expect(q.Send(b.Context(), mailtest.Envelope("good@example.com", "recipient@example.net"), msg), nil)
			<-delivered
			slowest = max(slowest, time.Since(began))
		}
		f.expect(<-removed, nil)
	}
	b.ReportMetric(slowest.Seconds(), "slowest-delivery-s")
}
