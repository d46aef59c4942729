package replay

import (
	"errors"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/esmtp"
	"github.com/mailroot/mailroot/internal/msgfile"
)

// What Exchange's lines cannot hold stands in X-Mailroot-Envelope lines, each a
// key=value in xtext. Users keep these files, so no key may change its meaning.
const (
	creator = "mailroot"

	keyIP          = "ip"
	keyNeverExpire = "never-expire"
	keyProperty    = "property." // and the property's own key

	// The hop is a parameter of X-Receiver, so that it stays with its recipient
	// when someone edits the list.
	hopParam = "X-Mailroot-Hop"
)

// A textValue is a string of the envelope and its place in an export.
type textValue struct {
	key   string
	value *string
	// line is the Exchange line that holds it instead, if it can.
	line   string
	opaque bool // that line is folded anywhere, so it cannot hold spaces
}

func textValues(env *envelope.Envelope) []textValue {
	o := &env.Origin
	return []textValue{
		{key: "helo", value: &o.Helo, line: msgfile.XHeloDomain},
		{key: "source", value: &o.Source, line: msgfile.XSource},
		{key: "extended-props", value: &o.ExtendedProps, line: msgfile.XMessageProps, opaque: true},
		{key: "legacy-exch50", value: &o.LegacyExch50, line: msgfile.XLegacyExch50, opaque: true},
		{key: "id", value: &env.ID},
		{key: "channel", value: (*string)(&o.Channel)},
		{key: "created-by", value: &o.CreatedBy},
		{key: "account", value: &o.Account},
		{key: "relay-rule", value: &o.RelayRule},
	}
}

// fitsLine reports whether the value would come back the same from its Exchange line.
func (v textValue) fitsLine() bool {
	const maxUnfolded = 900
	text := *v.value
	switch {
	case v.line == "" || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }):
		return false
	case v.opaque:
		return !strings.Contains(text, " ")
	}
	return len(text) <= maxUnfolded && strings.TrimSpace(text) == text
}

// exportLines yields the name and value of each line between X-Receiver and the
// end marker.
func exportLines(env *envelope.Envelope) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		more := yield(msgfile.XCreatedBy, creator) && yield(msgfile.XFormat, msgfile.FormatVersion)
		line := func(name, value string) { more = more && yield(name, value) }
		own := func(key, value string) {
			line(msgfile.XEnvelope, foldAnywhere(esmtp.EncodeXtext(key)+"="+esmtp.EncodeXtext(value)))
		}
		if ip := env.Origin.IP; ip.Zone() != "" {
			own(keyIP, ip.String())
		} else if ip.IsValid() {
			line(msgfile.XSourceIP, ip.String())
		}
		for _, v := range textValues(env) {
			switch {
			case *v.value == "":
			case !v.fitsLine():
				own(v.key, *v.value)
			case v.opaque:
				line(v.line, foldAnywhere(*v.value))
			default:
				line(v.line, *v.value)
			}
		}
		if env.NeverExpire {
			own(keyNeverExpire, "true")
		}
		for _, key := range slices.Sorted(maps.Keys(env.Properties)) {
			own(keyProperty+key, env.Properties[key])
		}
	}
}

func foldAnywhere(value string) string {
	const width = 900
	var folded strings.Builder
	for ; len(value) > width; value = value[width:] {
		folded.WriteString(value[:width])
		folded.WriteString("\r\n ")
	}
	return folded.String() + value
}

// restore takes our own values out of the file, and into the envelope if the
// file is to be believed.
func restore(f *msgfile.File, believed bool) error {
	for i := range f.Envelope.Recipients {
		r := &f.Envelope.Recipients[i]
		if hop := cutHop(r); believed {
			var ok bool
			if r.Hop, ok = esmtp.DecodeXtext(hop); !ok {
				return f.Refuse(0, msgfile.XReceiver, msgfile.Malformed("The value of "+hopParam+" is not xtext: mend or remove it"))
			}
		}
	}
	for _, line := range f.Lines {
		if believed && line.Is(msgfile.XEnvelope) && restoreValue(f.Envelope, withoutSpace(line.Value())) != nil {
			return f.Refuse(line.Number, msgfile.XEnvelope, msgfile.Malformed("This line is not a valid key=value in xtext: mend or remove it"))
		}
	}
	return nil
}

func isHop(p envelope.Param) bool { return strings.EqualFold(p.Name, hopParam) }

func cutHop(r *envelope.Recipient) (hop string) {
	if i := slices.IndexFunc(r.Params, isHop); i >= 0 {
		hop = r.Params[i].Value
		r.Params = append([]envelope.Param(nil), slices.DeleteFunc(r.Params, isHop)...) // nil if none is left
	}
	return hop
}

// restoreValue passes over a key that it does not know, so that a later release
// can add some.
func restoreValue(env *envelope.Envelope, pair string) (err error) {
	key, value, paired := strings.Cut(pair, "=")
	key, keyOK := esmtp.DecodeXtext(key)
	value, valueOK := esmtp.DecodeXtext(value)
	switch {
	case !paired || !keyOK || !valueOK:
		return errors.New("not key=value in xtext")
	case strings.HasPrefix(key, keyProperty):
		env.SetProperty(key[len(keyProperty):], value)
	case key == keyNeverExpire:
		env.NeverExpire = value == "true"
	case key == keyIP:
		env.Origin.IP, err = netip.ParseAddr(value)
	}
	for _, v := range textValues(env) {
		if v.key == key && value != "" {
			*v.value = value
		}
	}
	return err
}
