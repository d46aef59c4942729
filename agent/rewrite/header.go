package rewrite

import (
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// applyToHeader rewrites the addresses in the named fields, and keeps every other byte.
func (t table) applyToHeader(m *agent.Mail, names ...string) error {
	fields := slices.Collect(m.Message.Header.Fields())
	for i, field := range fields {
		if !slices.ContainsFunc(names, field.Is) {
			continue
		}
		var err error
		if fields[i], err = t.applyToField(m, field); err != nil {
			return err
		}
	}
	m.Message.Header = envelope.NewHeader(fields...)
	return nil
}

func (t table) applyToField(m *agent.Mail, field envelope.Field) (envelope.Field, error) {
	name, list, _ := strings.Cut(strings.TrimSuffix(field.Raw(), "\r\n"), ":")
	var out strings.Builder
	var last change // a comment may follow its address
	copied := 0
	for entry := range envelope.ParseAddressList(list) {
		if entry.Address == "" {
			continue
		}
		to, err := t.apply(m, field.Name(), entry.Address)
		if err != nil {
			return field, err
		}
		next := change{string(entry.Address), string(to)}
		if out.WriteString(next.inNames(last.inNames(list[copied:entry.Start]))); to == entry.Address {
			out.WriteString(list[entry.Start:entry.End])
		} else {
			out.WriteString(string(to))
		}
		copied, last = entry.End, next
	}
	return envelope.ParseField(name + ":" + out.String() + last.inNames(list[copied:]) + "\r\n")
}

// A change is an address, and what it became.
type change struct{ from, to string }

// inNames changes the address where a display name or a comment repeats it, as many
// mailers write them.
func (c change) inNames(text string) string {
	const around = " \t\r\n\"'()<>[],;:"
	if c.from == c.to || strings.Contains(c.from+c.to, `"`) {
		return text
	}
	var out strings.Builder
	copied := 0
	for start := 0; start+len(c.from) <= len(text); start++ {
		end := start + len(c.from)
		alone := (start == 0 || strings.IndexByte(around, text[start-1]) >= 0) && (end == len(text) || strings.IndexByte(around, text[end]) >= 0)
		if alone && start >= copied && strings.EqualFold(text[start:end], c.from) {
			out.WriteString(text[copied:start] + c.to)
			copied = end
		}
	}
	return out.String() + text[copied:]
}
