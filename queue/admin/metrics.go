package admin

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

// Kinds and stages are open sets, so those not listed here share one label.
var (
	knownKinds = []envelope.EventKind{
		envelope.EventReceive, envelope.EventSubmit, envelope.EventSend, envelope.EventDeliver, envelope.EventDefer,
		envelope.EventFail, envelope.EventReport, envelope.EventDrop, envelope.EventBadmail, envelope.EventResolve,
		envelope.EventExpand, envelope.EventRedirect, envelope.EventFork, envelope.EventAgent, envelope.EventQuarantine,
		envelope.EventUnreachable, envelope.EventPoison, envelope.EventDamaged, envelope.EventSuspend,
		envelope.EventResume, envelope.EventResubmit,
	}
	knownStages = []envelope.Stage{
		envelope.StageQueue, envelope.StageDirectory, envelope.StageSMTP, envelope.StageAgent, envelope.StageRouting, envelope.StageAdmin,
	}
)

func label[T ~string](value T, known []T) string {
	if slices.Contains(known, value) {
		return string(value)
	}
	return "OTHER"
}

// hopLabel mends a name that Prometheus would panic at.
func hopLabel(name string) string { return strings.ToValidUTF8(name, "\ufffd") }

type metrics struct {
	events, recipients *prometheus.CounterVec
	badmail            prometheus.Counter
	latency            *prometheus.HistogramVec
	handler            http.Handler
}

func newMetrics(cfg Config) *metrics {
	m := &metrics{
		events: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "mailroot_events_total", Help: "Events in the life of messages.",
		}, []string{"kind", "stage"}),
		recipients: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "mailroot_recipients_total", Help: "Outcomes of the queue's attempts, for each recipient.",
		}, []string{"hop", "outcome"}),
		badmail: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "mailroot_badmail_total", Help: "Messages and files that could be neither sent nor returned.",
		}),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "mailroot_delivery_latency_seconds", Help: "Time from entering the queue to delivery.",
			Buckets: []float64{0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 60, 300, 900, 3600, 4 * 3600, 24 * 3600},
		}, []string{"hop"}),
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.events, m.recipients, m.badmail, m.latency, gauges{cfg},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	return m
}

func (m *metrics) serve(w http.ResponseWriter, r *http.Request) error {
	m.handler.ServeHTTP(w, r)
	return nil
}

func (m *metrics) record(e *envelope.Event) {
	m.events.WithLabelValues(label(e.Kind, knownKinds), label(e.Stage, knownStages)).Inc()
	if e.Kind == envelope.EventBadmail {
		m.badmail.Inc()
	}
	if e.Stage != envelope.StageQueue {
		return
	}
	// Only these kinds are sure to name a configured hop. An unreachable one may have come from a file.
	var outcome string
	switch e.Kind {
	case envelope.EventSend, envelope.EventDeliver:
		outcome = "delivered"
		m.latency.WithLabelValues(hopLabel(e.Hop)).Observe(e.Duration.Seconds())
	case envelope.EventDefer:
		outcome = "deferred"
	case envelope.EventFail:
		outcome = "failed"
	default:
		return
	}
	m.recipients.WithLabelValues(hopLabel(e.Hop), outcome).Add(float64(len(e.Recipients)))
}

// gauges reads the queue and the pipeline at each scrape.
type gauges struct{ cfg Config }

// Describe names nothing, which keeps the registry from reading the store at the start.
func (gauges) Describe(chan<- *prometheus.Desc) {}

func (g gauges) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), healthTimeout)
	defer cancel()
	summary, err := g.cfg.Queue.Summarize(ctx, queue.Filter{})
	s := samples(out)
	if s.add("store_up", "Whether the queue's store answers.", nil, one(err == nil)); err == nil {
		s.addQueue(summary)
	}
	for _, a := range g.cfg.Pipeline.Agents() {
		s.add("agent_enabled", "Whether the agent is switched on.", prometheus.Labels{"agent": a.Name}, one(a.Enabled))
		for _, hook := range a.Hooks {
			labels := prometheus.Labels{"agent": a.Name, "hook": hook.Hook.String()}
			s.add("agent_calls_total", "Calls of the agent's hook.", labels, float64(hook.Calls))
			s.add("agent_seconds_total", "Time spent in the agent's hook.", labels, hook.Time.Seconds())
		}
	}
}

type samples chan<- prometheus.Metric

func (s samples) addQueue(summary queue.Summary) {
	for _, state := range queue.States() {
		s.add("queue_entries", "Entries in the queue.", prometheus.Labels{"state": string(state)}, float64(summary.States[state]))
	}
	s.add("queue_oldest_age_seconds", "Age of the oldest entry, or 0.", nil, age(summary.Oldest))
	for _, hop := range summary.Hops {
		labels := prometheus.Labels{"hop": hopLabel(hop.Name)}
		s.add("hop_entries", "Entries that are routed to the hop.", labels, float64(hop.Count))
		s.add("hop_oldest_age_seconds", "Age of the hop's oldest entry, or 0.", labels, age(hop.Oldest))
		s.add("hop_sending", "Deliveries under way.", labels, float64(hop.Sending))
		s.add("hop_down", "Whether the hop is backed off as a whole.", labels, one(hop.Down))
		s.add("hop_suspended", "Whether an operator has suspended the hop.", labels, one(hop.Suspended))
	}
}

func (s samples) add(name, help string, labels prometheus.Labels, value float64) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	desc := prometheus.NewDesc("mailroot_"+name, help, nil, labels)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s <- metric
}

func one(is bool) float64 {
	if is {
		return 1
	}
	return 0
}

func age(since time.Time) float64 {
	if since.IsZero() {
		return 0
	}
	return max(time.Since(since).Seconds(), 0)
}
