package postgres

import (
	"testing"
	"time"

	"github.com/mailroot/mailroot/internal/postgrestest"
	"github.com/mailroot/mailroot/internal/store"
)

// BenchmarkThreeGateways has three processes queue and deliver 30,000 messages of
// 4 KB with the default lease. In trouble, one is killed and the database crashes.
func BenchmarkThreeGateways(b *testing.B) {
	const total = 30_000
	cluster := postgrestest.Start(b)
	for _, name := range []string{"calm", "trouble"} {
		b.Run(name, func(b *testing.B) {
			var worst trialResult
			for b.Loop() {
				r := runTrial(newFixture(b, cluster), total, 0, name == "trouble")
				worst = trialResult{max(worst.lost, r.lost), max(worst.duplicated, r.duplicated), max(worst.elapsed, r.elapsed), max(worst.takeOver, r.takeOver)}
			}
			b.ReportMetric(total/worst.elapsed.Seconds(), "msg/s")
			b.ReportMetric(float64(worst.lost), "lost")
			b.ReportMetric(float64(worst.duplicated), "duplicated")
			b.ReportMetric(worst.takeOver.Seconds(), "takeover-s")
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
