package protect_test

import (
	"io"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// BenchmarkProtect seals a message, licenses it for one open and two blind recipients,
// and reads the three copies.
func BenchmarkProtect(b *testing.B) {
	pipeline := pipelineOf(protection(gateway(protect.SMIMEConfig{})))
	for name, size := range map[string]int{"4KB": 4 << 10, "16MB": 16 << 20} {
		msg := mailtest.Message(b, letter+strings.Repeat("a line of text\n", size/16))
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				for _, r := range must(pipeline.Process(b.Context(), to("ann", "bob", "eve"), msg)) {
					must(r.Message.WriteTo(io.Discard))
				}
			}
		})
	}
}
