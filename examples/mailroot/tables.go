package main

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/admin"
)

// A table lines up cells, which may be text from mail.
type table struct{ out *tabwriter.Writer }

func newTable(headings ...string) table {
	t := table{tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)}
	if len(headings) > 0 {
		t.row(headings...)
	}
	return t
}

func (t table) row(cells ...string) {
	for i := range cells {
		cells[i] = cmp.Or(printable(cells[i]), "-")
	}
	fmt.Fprintln(t.out, strings.Join(cells, "\t"))
}

func (t table) end() { _ = t.out.Flush() } // a reader such as head may have left

// clip shortens text for a column.
func clip(text string, width int) string {
	if runes := []rune(text); len(runes) > width {
		return string(runes[:width-1]) + "…"
	}
	return text
}

func age(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return time.Since(t).Round(time.Second).String()
}

func moment(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

func senderText(a envelope.Address) string { return cmp.Or(string(a), "<>") }

func firstOf(addresses []envelope.Address) string {
	switch len(addresses) {
	case 0:
		return ""
	case 1:
		return string(addresses[0])
	}
	return fmt.Sprintf("%s +%d", addresses[0], len(addresses)-1)
}

func joined(parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "; ")
}

func showSummary(s admin.Summary) {
	t := newTable("HOP", "STATUS", "READY", "RETRY", "SUSPENDED", "OLDEST", "LAST ERROR")
	for _, h := range s.Hops {
		status := "ok"
		switch {
		case h.Suspended:
			status = "suspended"
		case h.Down:
			status = "down"
		case h.LastError != "":
			status = "retrying"
		}
		count := func(state queue.State) string { return fmt.Sprint(h.States[state]) }
		t.row(h.Name, status, count(queue.StateReady), count(queue.StateRetry), count(queue.StateSuspended), age(h.Oldest), h.LastError)
	}
	t.end()
	fmt.Printf("\n%d in the queue", s.Count)
	for _, state := range queue.States() {
		if s.States[state] > 0 {
			fmt.Printf(", %d %s", s.States[state], state)
		}
	}
	fmt.Println()
}

func showEntries(list admin.List[admin.Entry]) {
	t := newTable("ID", "STATE", "HOP", "AGE", "SENDER", "RECIPIENTS", "SUBJECT", "REASON")
	for _, e := range list.Items {
		var recipients []envelope.Address
		for _, r := range e.Recipients {
			recipients = append(recipients, r.Address)
		}
		t.row(e.ID, string(e.State), e.Hop, age(e.Queued), clip(senderText(e.Sender), 40), clip(firstOf(recipients), 48), clip(e.Subject, 32), clip(e.Reason, 100))
	}
	t.end()
	showNext(list.Next)
}

func showNext(next string) {
	if next != "" {
		fmt.Fprintln(os.Stderr, "There may be more: add --after", printable(next))
	}
}

func showEntry(e admin.Entry) {
	t := newTable()
	for _, line := range [][2]string{
		{"ID", e.ID}, {"Envelope ID", e.EnvelopeID}, {"State", string(e.State)}, {"Reason", e.Reason}, {"Hop", e.Hop},
		{"Queued", moment(e.Queued)}, {"Attempts", fmt.Sprint(e.Attempts)}, {"Next attempt", moment(e.NextAttempt)}, {"Expires", moment(e.Expires)},
		{"Size", fmt.Sprint(e.Size)}, {"Came by", joined(string(e.Origin.Channel), e.Origin.Helo, e.Origin.IP, e.Origin.RelayRule)},
		{"Account", e.Origin.Account}, {"Sender", senderText(e.Sender)},
	} {
		if line[1] != "" {
			t.row(line[0]+":", line[1])
		}
	}
	for _, r := range e.Recipients {
		t.row("Recipient:", joined(string(r.Address), r.Error))
	}
	for _, key := range slices.Sorted(maps.Keys(e.Properties)) {
		t.row("Property:", key+" = "+e.Properties[key])
	}
	t.end()
	fmt.Print("\n", printableLines(e.Header))
}

func showBadmail(list admin.List[queue.Badmail]) {
	t := newTable("NAME", "TIME", "SENDER", "RECIPIENTS", "SUBJECT", "REASON")
	for _, b := range list.Items {
		t.row(b.Name, moment(b.Time), senderText(b.Sender), firstOf(b.Recipients), clip(b.Subject, 32), b.Reason)
	}
	t.end()
	showNext(list.Next)
}

func showResult(verb string, r admin.Result) {
	if r.DryRun {
		fmt.Printf("%s: would act on %d", verb, r.Changed)
	} else {
		fmt.Printf("%s: done for %d", verb, r.Changed)
	}
	if r.Skipped > 0 {
		fmt.Printf("; skipped %d in a state that it is not for", r.Skipped)
	}
	fmt.Println()
}

func showAgents(list admin.List[admin.Agent]) {
	t := newTable("AGENT", "PRIORITY", "ENABLED", "EVENT", "TURN", "CALLS", "TIME")
	for _, a := range list.Items {
		priority := "pinned"
		if a.Priority > 0 {
			priority = fmt.Sprint(a.Priority)
		}
		for _, h := range a.Hooks {
			spent := time.Duration(h.Seconds * float64(time.Second)).Round(time.Microsecond)
			t.row(a.Name, priority, fmt.Sprint(a.Enabled), h.Name, fmt.Sprint(h.Order), fmt.Sprint(h.Calls), spent.String())
		}
	}
	t.end()
}

// showHistory gives each message a heading and its events.
func showHistory(list admin.List[admin.Event]) {
	var order []string
	events := map[string][]admin.Event{}
	for _, e := range list.Items {
		if events[e.EnvelopeID] == nil {
			order = append(order, e.EnvelopeID)
		}
		events[e.EnvelopeID] = append(events[e.EnvelopeID], e)
	}
	for i, id := range order {
		if i > 0 {
			fmt.Println()
		}
		first := events[id][0]
		fmt.Println(printable(joined("From "+senderText(first.Sender), first.Subject, first.MessageID, id)))
		t := newTable()
		for _, e := range events[id] {
			if e.Reason == e.Reply {
				e.Reason = ""
			}
			t.row(" ", moment(e.Time), string(e.Kind), firstOf(e.Recipients), joined(e.File, e.Hop, e.Remote, e.Agent, e.Action, string(e.Related), e.Reply, e.Reason))
		}
		t.end()
	}
}
