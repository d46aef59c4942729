package rules

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/mail"
	"slices"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/envelope"
)

// The protect package reads this.
const propertyTemplate = "protect.template"

// apply takes the rule's actions on the whole branch. An error is its verdict.
func (b *branch) apply(r *rule, f finding) error {
	b.facts = facts{}
	if f.doubt != "" {
		b.m.Record("unreadable", fmt.Sprintf("%s: %s, as %s", r.label, r.IfUnreadable, f.doubt))
		if r.IfUnreadable == UnreadableQuarantine {
			b.mark(r, true)
			return nil
		}
	}
	// This comes first, so that no report on a refusal returns the body in clear.
	if r.Then.Protect != "" {
		b.m.Envelope.SetProperty(propertyTemplate, r.Then.Protect)
		b.m.Require("protect.encrypt")
		b.m.Record("protect", fmt.Sprintf("%s: template %q", r.label, r.Then.Protect))
	}
	if r.Then.Log != "" {
		b.log(slog.LevelInfo, "log", r, r.Then.Log)
	}
	before := *b.m.Message
	if err := b.edit(r); err != nil {
		// The rule is not marked, so it will make its changes again if the mail is released.
		if b.m.Message = &before; agent.IsVerdict(err) || r.Then.blocks() {
			return fmt.Errorf("%s: %w", r.label, err)
		}
		return b.failed(r, err)
	}
	if r.refusal != nil && !b.overruled(r.refusal) {
		return fmt.Errorf("%s: %w", r.label, r.refusal)
	}
	if len(r.Then.RedirectTo) > 0 {
		if err := b.m.Redirect(r.Then.RedirectTo...); err != nil {
			return err
		}
		b.redirected = true
	}
	b.copies = slices.Concat(b.copies, r.Then.AddToRecipients, r.Then.CopyTo, r.Then.BlindCopyTo)
	b.stopped = r.Then.Stop || len(b.m.Envelope.Recipients) == 0
	b.mark(r, r.Then.Quarantine)
	b.m.Record("apply", strings.TrimSuffix(r.label+": "+r.summary, ": "))
	return nil
}

func (b *branch) mark(r *rule, hold bool) {
	b.changed = true
	if b.m.Envelope.SetProperty(r.property, markApplied); hold {
		b.m.Envelope.SetProperty(r.property, markHeld)
		b.quarantine(r)
	}
}

// overruled reports whether a person has released the message from this verdict. The
// pipeline would overrule it too, but then the remaining rules would not run.
func (b *branch) overruled(verdict error) bool {
	for agent.IsVerdict(errors.Unwrap(verdict)) {
		verdict = errors.Unwrap(verdict)
	}
	return agent.IsVerdict(verdict) && b.m.Released(verdict.Error())
}

func (b *branch) edit(r *rule) error {
	if err := editHeader(&b.m.Message.Header, &r.Then); err != nil {
		return err
	}
	if r.notice != nil {
		if err := b.addNotice(r); err != nil && !b.overruled(err) {
			return err
		}
	}
	for _, action := range r.Then.Custom {
		if err := action(b.ctx, b.m); err != nil && !b.overruled(err) {
			return custom(err)
		}
	}
	return nil
}

func editHeader(h *envelope.Header, a *Actions) (err error) {
	for _, name := range a.RemoveHeader {
		h.Delete(name)
	}
	for _, name := range slices.Sorted(maps.Keys(a.SetHeader)) {
		err = cmp.Or(err, setField(h, name, a.SetHeader[name]))
	}
	if a.SetSCL != nil {
		err = cmp.Or(err, h.Set(fieldSCL, strconv.Itoa(*a.SetSCL)))
	}
	return cmp.Or(err, prependSubject(h, a.PrependSubject), addAddresses(h, "To", a.AddToRecipients), addAddresses(h, "Cc", a.CopyTo))
}

// setField encodes what is not ASCII. In an address field that is only the names (RFC 2047, 5).
func setField(h *envelope.Header, name, value string) error {
	if search.IsASCII(value) {
		return h.Set(name, value)
	}
	isThis := func(field string) bool { return strings.EqualFold(field, name) }
	list, err := mail.ParseAddressList(value)
	if err != nil || !slices.ContainsFunc([]string{"From", "Sender", "Reply-To", "To", "Cc", "Disposition-Notification-To", "Return-Receipt-To"}, isThis) {
		return h.SetText(name, value)
	}
	encoded := make([]string, len(list))
	for i, address := range list {
		encoded[i] = address.String()
	}
	return h.Set(name, strings.Join(encoded, ", "))
}

// prependSubject keeps the old subject's bytes where it can, as their charset may be one
// that only the recipient knows.
func prependSubject(h *envelope.Header, prefix string) error {
	if prefix == "" {
		return nil
	}
	old, text := h.Get("Subject"), strings.TrimSpace(prefix+h.Text("Subject"))
	runsOn := strings.HasPrefix(old, "=?") && !strings.HasSuffix(prefix, " ") // RFC 2047, 5
	if search.IsASCII(prefix) && !runsOn && h.Set("Subject", prefix+old) == nil && h.Text("Subject") == text {
		return nil
	}
	return h.SetText("Subject", text)
}

// addAddresses puts those that it lacks at the end of the first field of that name.
func addAddresses(h *envelope.Header, name string, addresses []envelope.Address) (err error) {
	for _, address := range addresses {
		if slices.ContainsFunc(h.Addresses(name), func(a envelope.Address) bool { return strings.EqualFold(string(a), string(address)) }) {
			continue
		}
		if h.Get(name) == "" && len(h.Values(name)) < 2 {
			err = cmp.Or(err, h.Set(name, "<"+string(address)+">"))
			continue
		}
		fields := slices.Collect(h.Fields())
		i := slices.IndexFunc(fields, func(f envelope.Field) bool { return f.Is(name) })
		if fields[i], err = envelope.ParseField(strings.TrimRight(fields[i].Raw(), ", \t\r\n") + ",\r\n <" + string(address) + ">\r\n"); err != nil {
			return err
		}
		*h = envelope.NewHeader(fields...)
	}
	return err
}
