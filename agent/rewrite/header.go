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
	copied := 0
	for entry := range envelope.ParseAddressList(list) {
		if entry.Address == "" {
			continue
		}
		to, err := t.apply(m, field.Name(), entry.Address)
		if err != nil {
			return field, err
		}
		before := list[copied:entry.Start]
		if to == entry.Address {
			out.WriteString(list[copied:entry.End])
		} else {
			out.WriteString(renamed(before, string(entry.Address), string(to)) + string(to))
		}
		copied = entry.End
	}
	return envelope.ParseField(name + ":" + out.String() + list[copied:] + "\r\n")
}

// renamed changes a display name that is the address itself, as many mailers write it.
func renamed(name, from, to string) string {
	if strings.Contains(from+to, `"`) {
		return name
	}
	return strings.NewReplacer(`"`+from+`"`, `"`+to+`"`, `'`+from+`'`, `'`+to+`'`, " "+from+" ", " "+to+" ").Replace(name)
}
