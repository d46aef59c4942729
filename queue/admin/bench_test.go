package admin

import (
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

func BenchmarkRecord(b *testing.B) {
	h := &Handler{metrics: newMetrics(Config{})}
	e := envelope.Event{Kind: envelope.EventSend, Stage: envelope.StageQueue, Hop: "default", Recipients: []envelope.Address{"a@example.com"}}
	b.ReportAllocs()
	for b.Loop() {
		h.Record(e)
	}
}
