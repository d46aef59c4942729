package admin

import (
	"archive/zip"
	"bytes"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/replay"
)

func subjects(entries []Entry) string {
	return strings.Join(slices.Sorted(slices.Values(each(entries, func(e Entry) string { return e.Subject }))), " ")
}

func TestEveryCondition(t *testing.T) {
	r := newRig(t).stuck()
	for query, want := range map[string]string{
		"":                                        "Invoice Order Prize Report",
		"state=quarantined":                       "Prize",
		"state=quarantined&state=suspended":       "Prize",
		"hop=partner":                             "Order",
		"sender=%3C%3E":                           "Report",
		"sender=Billing@example.com":              "Invoice",
		"sender_domain=example.com":               "Invoice Order",
		"recipient=busy@example.net":              "Invoice Report",
		"recipient_domain=example.org":            "Order",
		"older_than=2d":                           "",
		"newer_than=1h":                           "Invoice Order Prize Report",
		"newer_than=1ns":                          "",
		"error=mailbox+full":                      "Invoice Report",
		"account=shop":                            "Order",
		"text=priz":                               "Prize",
		"id=6f1c2a9e-77b0-4c55-9d1e-000000000002": "Order",
	} {
		if got := subjects(get[List[Entry]](r, "entries?"+query).Items); got != want {
			t.Errorf("%s chose %q, want %q", query, got, want)
		}
		if got := get[Summary](r, "summary?"+query).Count; got != len(strings.Fields(want)) {
			t.Errorf("%s counted %d, want %q", query, got, want)
		}
	}
}

func TestPagesOfEntries(t *testing.T) {
	r := newRig(t).stuck()
	first := get[List[Entry]](r, "entries?limit=3")
	last := get[List[Entry]](r, "entries?limit=3&after="+first.Next)
	if got := subjects(append(first.Items, last.Items...)); got != "Invoice Order Prize Report" || last.Next != "" {
		t.Errorf("got %q, and then %q", got, last.Next)
	}
}

// The names are spelt out, since clients depend on them.
func TestWireFormat(t *testing.T) {
	r := newRig(t)
	for _, route := range []string{"entries", "badmail", "refused-files", "history"} {
		wantAnswer(t, r.call("GET", "/api/v1/"+route, ""), 200, `{"items":[]}`)
	}
	r.stuck().send("Lost \u009b2J\U000e0041", "", "gone@example.net")
	r.drain()
	r.Record(envelope.Event{Kind: envelope.EventBadmail, Stage: envelope.StageDirectory, File: "pickup/x.bad", Reason: "no sender"})
	id := get[List[Entry]](r, "entries?text=invoice").Items[0].ID
	for route, parts := range map[string][]string{
		"entry?id=" + id: {
			`{"id":"` + id + `","envelope_id":"6f1c2a9e-77b0-4c55-9d1e-000000000001","state":"retry","hop":"default","sender":"billing@example.com",`,
			`"recipients":[{"address":"busy@example.net","error":"452 4.2.2 Mailbox full`, `"message_id":`, `"subject":"Invoice","size":`, `"queued":"`,
			`"next_attempt":"`, `"expires":"`, `"attempts":2,"reason":"452`, `"origin":{"channel":"pickup","account":"billing"}`, `"header":"From: billing`,
		},
		"summary":       {`{"count":4,"states":{"badmail":0,`, `"oldest":"`, `"hops":[{"name":"default","count":2,`, `"suspended":false,"down":true,"sending":0,"next_attempt":"`, `"last_error":"`},
		"badmail":       {`"subject":"Lost \u009b2J\udb40\udc41"`, `"reason":"550 5.1.1`},
		"refused-files": {`"file":"pickup/x.bad","reason":"no sender"`},
		"agents":        {`{"items":[{"name":"screen","priority":1,"enabled":true,"hooks":[{"name":"OnSubmittedMessage","pin":0,"order":1,"calls":6,"seconds":`},
		"history?text=ben@example.net&since=2001-01-01T00:00:00Z&limit=1": {
			`"kind":"SUBMIT","stage":"QUEUE","envelope_id":"6f1c`, `"queue_id":"`, `"hop":"default","remote":"mx.example.net","reply":"250 2.0.0 Queued"`,
		},
		"history?until=2001-01-01T00:00:00Z": {`{"items":[]}`},
	} {
		wantAnswer(t, r.call("GET", "/api/v1/"+route, ""), 200, parts...)
	}
	wantAnswer(t, r.call("POST", "/api/v1/resume", `{"dry_run":true}`), 200, `{"changed":0,"skipped":4,"in_flight":0,"dry_run":true}`)
}

func TestVerbs(t *testing.T) {
	for _, c := range []struct {
		verb, body string
		changed    int
		after      string // a query, whose answer the verb changes
		want       string
	}{
		{"suspend", `"hop":"default"`, 2, "state=suspended", "Invoice Report"},
		{"retry", `"text":"invoice"`, 1, "state=ready&hop=default", "Invoice"},
		{"resubmit", `"hop":"partner"`, 1, "state=submitted", "Order"},
		{"release", `"state":["quarantined","poison"]`, 1, "state=submitted", "Prize"},
		{"redirect", `"hop":"partner","to":"default"`, 1, "hop=default", "Invoice Order Report"},
		{"remove", `"sender_domain":"example.com"`, 2, "", "Prize Report"},
		{"remove", `"all":true`, 4, "", ""},
		{"bounce", `"hop":"partner"`, 1, "state=submitted&sender=%3C%3E&recipient=shop@example.com", "Undeliverable: Order"},
	} {
		var audit bytes.Buffer
		r := newRig(t, func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(&audit, nil)) }).stuck()
		chosen := func() string { return subjects(get[List[Entry]](r, "entries?"+c.after).Items) }
		before := chosen()
		if got := r.post(c.verb, `{"dry_run":true,`+c.body+`}`); got.Changed != c.changed || chosen() != before || audit.Len() > 0 {
			t.Errorf("a dry run of %s gave %+v, left %q and logged %q", c.verb, got, chosen(), &audit)
		}
		if got := r.post(c.verb, `{`+c.body+`}`); got.Changed != c.changed || chosen() == before || chosen() != c.want {
			t.Errorf("%s gave %+v and left %q, want %q", c.verb, got, chosen(), c.want)
		}
		wantText(t, audit.String(), "action="+c.verb)
	}
}

func TestNoSlipWidensARemoval(t *testing.T) {
	r := newRig(t).stuck()
	for body, want := range map[string]string{
		``:                                    "one JSON object",
		`{}`:                                  "needs a condition",
		`[]`:                                  "one JSON object",
		`all=true`:                            "one JSON object",
		`{"all":true`:                         "one JSON object",
		`{"all":true}{"sender":"x@y"}`:        "one JSON object",
		`{"all":true,"sendr":"x@y"}`:          `unknown parameter \"sendr\"`,
		`{"all":true,"Sender":"x@y"}`:         "unknown parameter",
		`{"all":true,"dryrun":true}`:          "unknown parameter",
		`{"all":true,"limit":1}`:              "unknown parameter",
		`{"all":true,"dry_run":"yes"}`:        "true or false",
		`{"all":true,"filter":{"id":"x"}}`:    "an object",
		`{"all":true,"sender":""}`:            "sender is empty",
		`{"all":true,"text":" "}`:             "text is empty",
		`{"all":true,"sender":null}`:          "cannot be null",
		`{"all":true,"id":[]}`:                "empty list",
		`{"all":true,"hop":["default","x"]}`:  "one value",
		`{"hop":"x","hop":"default"}`:         "given twice",
		`{"all":true,"newer_than":"0s"}`:      "above zero",
		`{"all":true,"older_than":3600}`:      "above zero",
		`{"all":true,"older_than":"999999d"}`: "above zero",
		`{"state":"stuck"}`:                   "is not one of",
	} {
		wantAnswer(t, r.call("POST", "/api/v1/remove", body), 400, want)
	}
	wantAnswer(t, r.call("POST", "/api/v1/remove?dry_run=true", `{"all":true}`), 400, "not in the URL")
	wantAnswer(t, r.call("POST", "/api/v1/remove", `{"all":true}`+strings.Repeat(" ", maxBodySize)), 413)
	wantAnswer(t, r.call("GET", "/api/v1/remove?all=true", ""), 405)
	if got := r.count(queue.Filter{}); got != 4 {
		t.Errorf("%d entries are left of 4", got)
	}
}

func TestRefusals(t *testing.T) {
	r := newRig(t, func(c *Config) { c.History = nil })
	for _, c := range []struct {
		method, route, body string
		status              int
	}{
		{"GET", "entries?stat=retry", "", 400}, {"GET", "entries?hop=a;b", "", 400}, {"GET", "entries?after=x", "", 400},
		{"GET", "entries?limit=-1", "", 400}, {"GET", "agents?x=1", "", 400}, {"GET", "history?since=today", "", 400},
		{"GET", "entry", "", 400}, {"GET", "entry?id=x", "", 404}, {"GET", "nothing", "", 404}, {"GET", "history", "", 501},
		{"POST", "redirect", `{"all":true}`, 400}, {"POST", "redirect", `{"all":true,"to":"x"}`, 400},
		{"POST", "export", `{"to":"/tmp"}`, 400}, {"POST", "suspend-hop", `{"hop":"x"}`, 400},
		{"POST", "disable-agent", `{"agent":"x"}`, 404}, {"POST", "move-agent", `{"agent":"screen","priority":3}`, 400},
	} {
		wantAnswer(t, r.call(c.method, "/api/v1/"+c.route, c.body), c.status, `"error":"`)
	}
	r.cfg.History = func(context.Context, string, time.Time, time.Time, int) ([]envelope.Event, error) { panic("oops") }
	wantAnswer(t, r.call("GET", "/api/v1/history", ""), 500, "oops")
}

func TestHopsAndAgents(t *testing.T) {
	r := newRig(t)
	for _, on := range []bool{true, false} {
		r.post(map[bool]string{true: "suspend-hop", false: "resume-hop"}[on], `{"hop":"partner"}`)
		r.post(map[bool]string{true: "disable-agent", false: "enable-agent"}[on], `{"agent":"screen"}`)
		if hop, a := get[Summary](r, "summary").Hops[1], get[List[Agent]](r, "agents").Items[0]; hop.Suspended != on || a.Enabled == on {
			t.Errorf("got %+v and %+v", hop, a)
		}
	}
	r.post("move-agent", `{"agent":"screen","priority":2}`)
	if got := get[List[Agent]](r, "agents").Items; got[1].Name != "screen" {
		t.Errorf("got %+v", got)
	}
}

func TestExport(t *testing.T) {
	r := newRig(t).stuck()
	if got := r.post("export", `{"dry_run":true}`); got.Changed != 4 {
		t.Errorf("a dry run gave %+v", got)
	}
	answer := r.call("POST", "/api/v1/export", `{"hop":"partner"}`)
	archive, err := zip.NewReader(bytes.NewReader(answer.Body.Bytes()), int64(answer.Body.Len()))
	mailtest.Must(t, err)
	if len(archive.File) != 1 || answer.Header().Get("Mailroot-Exported") != "1" {
		t.Fatalf("got %d files, and %v", len(archive.File), answer.Header())
	}
	file, err := archive.Open(get[List[Entry]](r, "entries?hop=partner").Items[0].ID + ".eml")
	mailtest.Must(t, err)
	env, msg, err := replay.Parse(file)
	mailtest.Must(t, err)
	if env.Sender != "shop@example.com" || env.Recipients[0].Address != "orders@example.org" || !strings.HasSuffix(mailtest.Text(t, msg), "the body\r\n") {
		t.Errorf("Replay read %+v", env)
	}
	if left, _ := os.ReadDir(r.cfg.SpoolDir); len(left) > 0 {
		t.Errorf("%v was left behind", left)
	}
	r.exporting <- struct{}{}
	wantAnswer(t, r.call("POST", "/api/v1/export", `{}`), 409)
	<-r.exporting
	r.cfg.SpoolDir = filepath.Join(r.cfg.SpoolDir, "missing")
	wantAnswer(t, r.call("POST", "/api/v1/export", `{}`), 500, "missing")
}

func TestMetricsAndHealth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t).stuck()
		r.send("Lost", "", "gone@example.net")
		r.drain()
		r.Record(envelope.Event{Kind: "from-mail", Stage: "from-mail"})
		r.Record(envelope.Event{Kind: envelope.EventUnreachable, Stage: envelope.StageQueue, Hop: "from-mail"})
		time.Sleep(30 * time.Second)
		answer := r.call("GET", "/metrics", "")
		wantAnswer(t, answer, 200, strings.Split(`mailroot_store_up 1
mailroot_queue_entries{state="quarantined"} 1
mailroot_queue_entries{state="poison"} 0
mailroot_queue_oldest_age_seconds 30
mailroot_hop_entries{hop="default"} 2
mailroot_hop_oldest_age_seconds{hop="partner"} 30
mailroot_hop_down{hop="partner"} 1
mailroot_events_total{kind="SUBMIT",stage="QUEUE"} 6
mailroot_events_total{kind="OTHER",stage="OTHER"} 1
mailroot_recipients_total{hop="default",outcome="delivered"} 2
mailroot_recipients_total{hop="default",outcome="deferred"} 4
mailroot_recipients_total{hop="default",outcome="failed"} 1
mailroot_delivery_latency_seconds_count{hop="default"} 2
mailroot_agent_calls_total{agent="screen",hook="OnSubmittedMessage"} 6
mailroot_agent_seconds_total{agent="screen",hook="OnSubmittedMessage"}
mailroot_badmail_total 1`, "\n")...)
		if text := answer.Body.String(); strings.Contains(text, "from-mail") || strings.Contains(text, "example.") {
			t.Errorf("a label comes from mail:\n%s", text)
		}
		wantAnswer(t, r.call("GET", "/health", ""), 200, `{"status":"ok"}`)
		mailtest.Must(t, r.queue.Close())
		wantAnswer(t, r.call("GET", "/health", ""), 503, "the queue is closed")
		wantAnswer(t, r.call("GET", "/api/v1/summary", ""), 503)
		wantAnswer(t, r.call("GET", "/metrics", ""), 200, "mailroot_store_up 0")
	})
}
