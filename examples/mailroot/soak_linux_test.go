package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/emersion/go-smtp"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postfixtest"
)

const soakSettings = `
root = "."
rate = 0
log_level = "error"
logs.max_total_size = "20MiB"
queue = { retry = ["2s"], delay_report_after = "5s", expiry = "15s" }
hops.default.smtp.smart_host = %q
hops.dead.smtp.smart_host = "127.0.0.1:1"
pipeline.routes = [{ address_space = "*" }, { address_space = "dead.example", hop = "dead" }]
pipeline.domains = { "example.net" = "external-relay", "dead.example" = "external-relay" }

[agents]
content_filter = { block_phrases = ["free money"], directories = true }
attachment_filter.directories = true
journal.rules = [{ mailbox = "archive@example.com" }]
transport_rules.rules = [{ name = "footer", when.recipient_domain_is = ["example.net"], then.disclaimer.text = "Footer" }]
`

// BenchmarkSoak runs a gateway with agents and a dead hop at 200 messages a second,
// half as files and half over SMTP. It fails if what the gateway holds is larger
// in the last quarter of the run than in the second. Give it -benchtime 600x, ten minutes.
func BenchmarkSoak(b *testing.B) {
	sink := postfixtest.StartSink(b, 0)
	c, err := (&placeFlags{Config: writeConfig(b, fmt.Sprintf(soakSettings, sink.Addr))}).load()
	mailtest.Must(b, err)
	g := newGateway(c)
	mailtest.Must(b, errors.Join(g.makeDirectories(), os.Mkdir(filepath.Join(c.Root, "pickup"), 0o700), g.open()))
	var sent atomic.Int64
	g.observers = append(g.observers, func(e envelope.Event) {
		if e.Kind == envelope.EventSend {
			sent.Add(1)
		}
	})
	server, err := g.smtpServer(&c.Listener)
	mailtest.Must(b, err)
	l, err := g.listen("SMTP", "127.0.0.1:0")
	mailtest.Must(b, err)
	ctx, stop := context.WithCancel(b.Context())
	stopped := make(chan error)
	go func() {
		stopped <- runAll(ctx, []task{g.serve, func(ctx context.Context) error { return server.Serve(ctx, l) }})
	}()

	samples := map[string][]float64{}
	second := time.Tick(time.Second)
	for n := 0; b.Loop(); n++ {
		feedSoak(b, c.Root, l.Addr().String(), n)
		<-second
		for name, value := range holdings(c.queueDir()) {
			samples[name] = append(samples[name], value)
		}
	}
	stop()
	mailtest.Must(b, errors.Join(<-stopped, g.close()))

	b.ReportMetric(float64(sent.Load()), "deliveries")
	for name, values := range samples {
		if quarter := len(values) / 4; quarter >= 30 { // by then the dead hop's mail is expiring
			early, late := median(values[quarter:2*quarter]), median(values[3*quarter:])
			b.ReportMetric(early, "early-"+name)
			b.ReportMetric(late, "late-"+name)
			if late > 1.25*early {
				b.Errorf("%s grew from %.1f to %.1f, and peaked at %.1f", name, early, late, slices.Max(values))
			}
		}
	}
}

func feedSoak(b *testing.B, root, address string, round int) {
	client, err := smtp.Dial(address)
	mailtest.Must(b, err)
	for i := range 100 {
		to := []string{"a@example.net", "b@dead.example"}[:1+i%2]
		text := mail(strings.Join(to, ", "), strings.Repeat("some ordinary words\r\n", 200+10_000*(i/99)))
		draft := put(b, filepath.Join(root, "draft"), text)
		mailtest.Must(b, os.Rename(draft, filepath.Join(root, "pickup", fmt.Sprintf("%d-%d.eml", round, i))))
		mailtest.Must(b, client.SendMail(sender, to, strings.NewReader(text)))
	}
	mailtest.Must(b, client.Quit())
}

func holdings(queueDir string) map[string]float64 {
	runtime.GC()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	files, _ := os.ReadDir("/proc/self/fd")
	var stored int64
	_ = filepath.WalkDir(queueDir, func(path string, _ fs.DirEntry, _ error) error {
		if info, err := os.Stat(path); err == nil { // a message may just have gone
			stored += info.Size()
		}
		return nil
	})
	return map[string]float64{"goroutines": float64(runtime.NumGoroutine()), "files": float64(len(files)),
		"heap-MiB": float64(memory.HeapAlloc) / (1 << 20), "store-MiB": float64(stored) / (1 << 20)}
}
