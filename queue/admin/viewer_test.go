package admin

import (
	"context"
	"errors"
	"fmt"
	"html"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
)

var (
	tag         = regexp.MustCompile(`<[^>]*>`)
	hiddenField = regexp.MustCompile(`type="hidden" name="(\w+)" value="([^"]*)"`)
)

// wantPage checks what a reader would see.
func (r *rig) wantPage(target string, status int, parts ...string) {
	r.t.Helper()
	answer := r.call("GET", target, "")
	wantAnswer(r.t, answer, status)
	wantText(r.t, strings.Join(strings.Fields(html.UnescapeString(tag.ReplaceAllString(answer.Body.String(), " "))), " "), parts...)
}

// ask posts a form, and returns the one that confirms it.
func (r *rig) ask(form, question string) string {
	r.t.Helper()
	answer := r.call("POST", "/act", form)
	wantAnswer(r.t, answer, 200, question)
	asked, _ := url.ParseQuery(form)
	confirmed := url.Values{"verb": asked["verb"]}
	for _, field := range hiddenField.FindAllStringSubmatch(answer.Body.String(), -1) {
		confirmed.Add(field[1], html.UnescapeString(field[2]))
	}
	return confirmed.Encode()
}

// submit posts a form, and returns where it leads.
func (r *rig) submit(form string) string {
	r.t.Helper()
	answer := r.call("POST", "/act", form)
	wantAnswer(r.t, answer, 303)
	return "/" + answer.Header().Get("Location")
}

func TestEmptyStates(t *testing.T) {
	r := newRig(t, func(c *Config) { c.Pipeline = nil })
	r.wantPage("/", 200, "The queue is empty", "No hop is down", "No mail has moved")
	r.wantPage("/messages", 200, "Mail shows here while it waits")
	r.wantPage("/messages?text=x&sender=", 200, "in the queue or in the tracking log")
	r.wantPage("/message?id=x", 404, "nothing on it either")
	r.wantPage("/bad-mail", 200, "None. Mail ends here", "None. A file")
	r.wantPage("/pipeline", 200, "There are no agents")
	r.wantPage("/messages?older_than=soon", 400, "older_than must be an age")
	r.wantPage("/nothing", 404, "no such route")
	r.cfg.History = nil
	r.wantPage("/messages?text=x", 200, "There is no tracking log")
}

func TestWhyIsItStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t).stuck()
		r.send("Astray", "shop@example.com", "x@lost.example")
		r.send("Lost", "", "gone@example.net")
		r.drain()
		r.wantPage("/", 200, "5 messages in the queue", "Hop partner is down, with 1 message waiting", "connection refused",
			"Hop default has 2 messages waiting", "Mailbox full", "1 quarantined.", "invoice.exe", `no hop named "nowhere"`, "7 accepted 2 delivered", "1 failed")
		r.wantPage(r.submit("verb=suspend-hop&hop=partner"), 200, "Hop partner is suspended")
		r.wantPage(r.submit("verb=retry&hop=default&back=overview"), 200, "Retried 2 messages.", "Needs attention")
		r.Record(envelope.Event{Kind: envelope.EventBadmail, Stage: envelope.StageDirectory, File: "pickup/x.bad", Reason: "it has no sender"})
		r.wantPage("/bad-mail", 200, "Lost <> → gone@example.net 550 5.1.1", "pickup/x.bad it has no sender")

		r.send("Waiting", "shop@example.com", "ana@example.net")
		time.Sleep(time.Hour)
		r.wantPage("/", 200, "1 submitted. Waiting for the pipeline", "0 accepted 0 delivered")
	})
}

func TestWhereIsMyMessage(t *testing.T) {
	r := newRig(t).stuck()
	id := r.send("Minutes", "clerk@example.com", "gone@example.net", "ben@example.net")
	r.drain()
	r.wantPage("/messages?text=clerk@example.com", 200, "Nothing in the queue", "Minutes clerk@example.com → gone@example.net , ben@example.net failed sent 550")
	r.wantPage("/message?id="+id, 200, "It is not in the queue", "gone@example.net failed 550 5.1.1 Unknown user", "ben@example.net sent 250", "report Undeliverable")

	waiting := get[List[Entry]](r, "entries?text=invoice").Items[0]
	for _, id := range []string{waiting.ID, waiting.EnvelopeID} {
		r.wantPage("/message?id="+id, 200, "Waiting for busy@example.net 452 4.2.2", "ana@example.net sent", "Header From: billing@example.com")
	}
	form := r.ask("verb=remove&back=message&id="+waiting.EnvelopeID+"&pick="+waiting.ID, "Remove 1 message?")
	r.wantPage(r.submit(form), 200, "Removed 1 message.", "busy@example.net dropped removed by an operator")
	r.wantPage("/message?id="+waiting.ID, 200, "Invoice", "It is not in the queue")

	r.cfg.History = func(context.Context, string, time.Time, time.Time, int) ([]envelope.Event, error) {
		return nil, errors.New("the disk is gone")
	}
	r.wantPage("/messages?text=order", 200, "1 message in the queue", "the disk is gone")
}

func TestConfirmationSparesLaterMail(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.send("Too old", "a@junk.example", "ana@example.net")
		time.Sleep(time.Hour)
		r.send("Counted", "a@junk.example", "ana@example.net")
		time.Sleep(time.Second)
		form := r.ask("verb=remove&sender_domain=junk.example&newer_than=1m", "Remove 1 message?")
		time.Sleep(time.Hour)
		r.send("Too new", "a@junk.example", "ana@example.net")
		time.Sleep(time.Second)
		r.submit(form)
		if got := subjects(get[List[Entry]](r, "entries").Items); got != "Too new Too old" {
			t.Errorf("%q are left", got)
		}
	})
}

func TestDestructiveVerbsAskFirst(t *testing.T) {
	r := newRig(t).stuck()
	before := r.call("GET", "/api/v1/entries", "").Body.String()
	for verb, question := range map[string]string{
		"remove": "Remove 4 messages?", "bounce": "Bounce 4 messages?", "resubmit": "Resubmit 3 messages?", "redirect": "Redirect 3 messages?",
		"release": "Release 1 message?", "suspend": "Suspend 3 messages?", "export": "Export 4 messages?", "resume": "There is nothing to resume",
	} {
		form := r.ask("verb="+verb+"&sender=", question)
		wantAnswer(t, r.call("POST", "/act", form), 400, "the whole queue")
	}
	wantAnswer(t, r.call("POST", "/act", "verb=remove&sendr=x"), 400, "unknown parameter")
	wantAnswer(t, r.call("POST", "/act", "verb=purge"), 400, "not a verb")
	if after := r.call("GET", "/api/v1/entries", "").Body.String(); after != before {
		t.Errorf("the queue changed from %s to %s", before, after)
	}
	r.wantPage(r.submit(r.ask("verb=redirect&hop=partner", "Redirect 1 message?")+"&to=default"), 200, "Redirected 1 message.")
	wantAnswer(t, r.call("POST", "/act", r.ask("verb=export&hop=default", "Export 3 messages?")), 200, "PK", ".eml")
	r.wantPage(r.submit(r.ask("verb=remove", "Remove 4")+"&all=true"), 200, "Removed 4 messages.")
}

func TestLongList(t *testing.T) {
	r := newRig(t)
	for n := range surveyPage + 1 {
		r.send(fmt.Sprint("Offer ", n), "a@junk.example", "ana@example.net")
	}
	r.wantPage("/messages", 200, "2,001 messages", "junk.example 2,001", "Offer 49 ", "50 of 2,001")
	last := get[List[Entry]](r, "entries?limit=2000").Next
	r.wantPage("/messages?after="+last, 200, "Offer 2000 ", "1 of 2,001, oldest first First page")
	r.submit("verb=suspend&pick=" + last)
	if got := r.count(queue.Filter{States: []queue.State{queue.StateSuspended}}); got != 1 {
		t.Errorf("one tick suspended %d", got)
	}
}

func TestPlain(t *testing.T) {
	if got, want := plain("a\u202egpj.exe\x1b\xff\n👩\u200d💻"), "a\ufffdgpj.exe\ufffd\ufffd 👩\u200d💻"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheLineLeavesOutTheUnfinishedMinute(t *testing.T) {
	if c := newChart([]flow{{Accepted: 10}, {Accepted: 10}, {Accepted: 1}}); c.Line != "5,0.0 15,0.0 " || c.Total.Accepted != 21 {
		t.Errorf("the line is %q, of %d messages", c.Line, c.Total.Accepted)
	}
}
