package admin

import (
	"fmt"
	"html/template"
	"maps"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/queue"
)

func templateFuncs() template.FuncMap {
	return template.FuncMap{
		"plain": plain, "lines": plainLines, "number": number, "counted": counted, "size": size,
		"span": span, "when": when, "stamp": stamp, "mean": mean, "link": link,
		"states": queue.States, "stateMeaning": stateMeaning, "eventWord": eventWord,
		"add": func(a, b int) int { return a + b },
	}
}

// plain makes text from mail fit to read. The template escapes it; this keeps it
// from hiding or reordering itself, or from filling the page.
func plain(value any) string {
	const maxShown = 2000
	text := fmt.Sprint(value)
	if len(text) > maxShown {
		text = charset.Truncate(text, maxShown) + "…"
	}
	return plainLines(strings.ReplaceAll(text, "\n", " "))
}

func plainLines(text string) string {
	const nonJoiner, joiner = 0x200c, 0x200d // emoji and several scripts need them
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) || r == '\n' || r == '\t' || r == nonJoiner || r == joiner {
			return r
		}
		return unicode.ReplacementChar
	}, strings.ReplaceAll(text, "\r\n", "\n"))
}

func number(value any) string {
	digits := fmt.Sprint(value)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func counted(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func size(bytes int64) string {
	switch {
	case bytes < 1<<10:
		return fmt.Sprintf("%d B", bytes)
	case bytes < 1<<20:
		return fmt.Sprintf("%.1f KiB", float64(bytes)/(1<<10))
	}
	return fmt.Sprintf("%.1f MiB", float64(bytes)/(1<<20))
}

// span says how far a time is from now, either way.
func span(t time.Time) string {
	switch seconds := int(time.Since(t).Abs().Round(time.Second).Seconds()); {
	case seconds < 90:
		return fmt.Sprintf("%d s", seconds)
	case seconds < 90*60:
		return fmt.Sprintf("%d min", (seconds+30)/60)
	case seconds < 48*3600:
		return fmt.Sprintf("%d h", (seconds+1800)/3600)
	default:
		return fmt.Sprintf("%d d", seconds/(24*3600))
	}
}

func when(t time.Time) string {
	switch left := time.Until(t); {
	case left.Abs() < time.Second:
		return "now"
	case left > 0:
		return "in " + span(t)
	}
	return span(t) + " ago"
}

func stamp(t time.Time) string { return t.UTC().Format(time.DateTime) }

func mean(total time.Duration, calls int64) string {
	if calls == 0 {
		return "–"
	}
	return strconv.FormatFloat(total.Seconds()*1000/float64(calls), 'f', 3, 64) + " ms"
}

// link returns a page's address with base's parameters, changed by names and
// values in turn. An empty value takes a parameter away.
func link(page string, base url.Values, changes ...any) string {
	values := url.Values{}
	maps.Copy(values, base)
	for i := 0; i+1 < len(changes); i += 2 {
		name, value := fmt.Sprint(changes[i]), fmt.Sprint(changes[i+1])
		if values.Del(name); value != "" {
			values.Set(name, value)
		}
	}
	return strings.TrimSuffix(page+"?"+values.Encode(), "?")
}

func stateMeaning(state queue.State) string {
	return map[queue.State]string{
		queue.StateSubmitted:   "Waiting for the pipeline.",
		queue.StateReady:       "Due, or being delivered.",
		queue.StateRetry:       "Waiting for another attempt.",
		queue.StateSuspended:   "Stopped by an operator, until resumed.",
		queue.StateUnreachable: "No route leads to the recipients. Add one and resubmit, or redirect.",
		queue.StateQuarantined: "Held by an agent, until released or removed.",
		queue.StatePoison:      "Held for bringing down an agent or the process twice.",
		queue.StateBadmail:     "Failed, and the badmail directory could not be written.",
		queue.StateDamaged:     "The stored form fails its checksum. Export what is left, and remove it.",
	}[state]
}

// eventWord is also the class that colours the event.
func eventWord(kind envelope.EventKind) string {
	switch kind {
	case envelope.EventReceive:
		return "received"
	case envelope.EventSubmit:
		return "queued"
	case envelope.EventSend:
		return "sent"
	case envelope.EventDeliver:
		return "delivered"
	case envelope.EventDefer:
		return "deferred"
	case envelope.EventFail:
		return "failed"
	case envelope.EventReport:
		return "report"
	case envelope.EventDrop:
		return "dropped"
	case envelope.EventFork:
		return "forked"
	case envelope.EventAgent:
		return "agent"
	case envelope.EventPoison:
		return "poison"
	case envelope.EventResolve, envelope.EventQuarantine, envelope.EventResume:
		return strings.ToLower(string(kind)) + "d"
	case envelope.EventExpand, envelope.EventRedirect, envelope.EventSuspend:
		return strings.ToLower(string(kind)) + "ed"
	case envelope.EventResubmit:
		return "resubmitted"
	}
	return strings.ToLower(plain(kind))
}
