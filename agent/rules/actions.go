package rules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// Actions are what a rule does. Any may be combined, except that Reject, Delete and
// Disconnect end the message, and so go only with Log, Protect and Custom.
type Actions struct {
	// PrependSubject is put before the subject as it is, so end it with a space.
	PrependSubject string
	// RemoveHeader removes every field of these names.
	RemoveHeader []string
	// SetHeader leaves one field of each name. A value that is not ASCII is encoded.
	SetHeader map[string]string
	// SetSCL sets the spam confidence level, from -1 to 9.
	SetSCL *int
	// Disclaimer adds text to the body.
	Disclaimer *Disclaimer
	// Protect names a template of the protect package. The message cannot leave until an
	// agent has encrypted it.
	Protect string

	// AddToRecipients, CopyTo and BlindCopyTo send a copy to each address, and name it in
	// To, in Cc or nowhere. The sender gets no report on a copy.
	AddToRecipients []envelope.Address
	CopyTo          []envelope.Address
	BlindCopyTo     []envelope.Address
	// RedirectTo gets the message in place of the recipients that the rule fits.
	RedirectTo []envelope.Address

	// Reject refuses the message, and tells the sender why.
	Reject *Rejection
	// Delete drops the message, and tells nobody.
	Delete bool
	// Disconnect rejects the message for all its recipients, with the reply in Reject if
	// there is one, and closes the connection. It is for edge rules alone.
	Disconnect bool
	// Quarantine holds the message for a person to look at, after the remaining rules.
	Quarantine bool

	// Log is written to an event and to the Logger.
	Log string
	// Custom holds the host's own actions, which follow the changes to header and body.
	Custom []Action `json:"-"`
	// Stop spares the message the remaining rules.
	Stop bool
}

// An Action is a host's own action. It may change the message, and return a verdict of
// package agent. It is called from several goroutines at once. A fork that it makes
// meets no more rules; use a [RecipientCondition] instead.
type Action func(ctx context.Context, m *agent.Mail) error

// A Rejection is the reply with which a rule refuses mail.
type Rejection struct {
	// Code is from 500 to 599. The default is 550.
	Code int
	// Enhanced is "5.7.1", the default, or from "5.7.900" to "5.7.999". An edge rule may
	// have any that starts with 5.
	Enhanced envelope.EnhancedCode
	// Text is one line of ASCII for the sender. The default is "Message refused by policy".
	Text string
}

func (j Rejection) verdict(edge, disconnect bool) (verdict, err error) {
	const maxText = 400 // with the codes, it fits an SMTP reply
	code, enhanced, text := cmp.Or(j.Code, 550), cmp.Or(j.Enhanced, "5.7.1"), cmp.Or(j.Text, "Message refused by policy")
	switch {
	case code < 500 || code > 599:
		return nil, fmt.Errorf("the code %d is not from 500 to 599", code)
	case !enhanced.Valid() || enhanced[0] != '5':
		return nil, fmt.Errorf("the enhanced code %.20q is not of the form 5.7.1", enhanced)
	case !edge && !regexp.MustCompile(`^5\.7\.(1|9\d\d)$`).MatchString(string(enhanced)):
		return nil, fmt.Errorf("the enhanced code %s is neither 5.7.1 nor from 5.7.900 to 5.7.999", enhanced)
	case len(text) > maxText || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }):
		return nil, fmt.Errorf("the text must be one line of at most %d ASCII characters, as an SMTP reply is", maxText)
	case disconnect:
		return agent.Disconnect(code, enhanced, text), nil
	}
	return agent.Reject(code, enhanced, text), nil
}

func (a *Actions) ends() bool { return a.Reject != nil || a.Delete || a.Disconnect }

// blocks reports whether the rule keeps mail from its recipients.
func (a *Actions) blocks() bool { return a.ends() || a.Quarantine || len(a.RedirectTo) > 0 }

func (a *Actions) ifUnreadable() Unreadable {
	switch {
	case a.blocks() || len(a.Custom) > 0:
		return UnreadableQuarantine
	case a.Protect != "":
		return UnreadableMatch
	}
	return UnreadableIgnore
}

// names lists the actions that need a message which goes on.
func (a *Actions) names() (names []string) {
	for name, set := range map[string]bool{
		"PrependSubject": a.PrependSubject != "", "RemoveHeader": len(a.RemoveHeader) > 0, "SetHeader": len(a.SetHeader) > 0,
		"SetSCL": a.SetSCL != nil, "Disclaimer": a.Disclaimer != nil, "AddToRecipients": len(a.AddToRecipients) > 0,
		"CopyTo": len(a.CopyTo) > 0, "BlindCopyTo": len(a.BlindCopyTo) > 0, "RedirectTo": len(a.RedirectTo) > 0, "Quarantine": a.Quarantine,
	} {
		if set {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// compileActions checks the actions, and takes copies of what the host could still change.
func (r *rule) compileActions(edge bool) error {
	a, c := &r.Then, &compiler{}
	names := a.names()
	switch {
	case a.ends() && len(names) > 0:
		return fmt.Errorf("the action %s would be lost, as the rule ends the message", names[0])
	case a.Delete && (a.Reject != nil || a.Disconnect):
		return errors.New("a rule cannot both delete and refuse a message")
	case a.Disconnect && !edge:
		return errors.New("the action Disconnect is for edge rules alone")
	case !a.ends() && len(names)+len(a.Custom) == 0 && a.Protect == "" && a.Log == "" && !a.Stop:
		return errors.New("it has no action")
	}
	r.compileEdits(c)
	own := func(setting string, list *[]envelope.Address) {
		*list = slices.Clone(*list)
		c.addresses(setting, *list)
	}
	own("AddToRecipients", &a.AddToRecipients)
	own("CopyTo", &a.CopyTo)
	own("BlindCopyTo", &a.BlindCopyTo)
	own("RedirectTo", &a.RedirectTo)
	if a.Custom = slices.Clone(a.Custom); slices.ContainsFunc(a.Custom, func(f Action) bool { return f == nil }) {
		c.fail("Custom", errNilFunction)
	}
	var err error
	if a.Delete {
		r.refusal = agent.Discard("deleted")
	} else if a.ends() {
		r.refusal, err = cmp.Or(a.Reject, &Rejection{}).verdict(edge, a.Disconnect)
	}
	if c.fail("Reject", err); c.err != nil {
		return fmt.Errorf("action %w", c.err)
	}
	r.summary = strings.Join(names, ", ")
	return nil
}

func (r *rule) compileEdits(c *compiler) {
	a := &r.Then
	a.RemoveHeader, a.SetHeader = slices.Clone(a.RemoveHeader), maps.Clone(a.SetHeader)
	c.fail("PrependSubject", checkField("Subject", a.PrependSubject))
	for _, name := range a.RemoveHeader {
		c.fail("RemoveHeader", checkField(name, ""))
	}
	for _, name := range slices.Sorted(maps.Keys(a.SetHeader)) {
		c.fail("SetHeader", checkField(name, a.SetHeader[name]))
	}
	if a.SetSCL != nil {
		a.SetSCL = new(*a.SetSCL)
		c.fail("SetSCL", checkSCL(*a.SetSCL))
	}
	if a.Disclaimer != nil {
		var err error
		r.notice, err = newNotice(*a.Disclaimer)
		c.fail("Disclaimer", err)
	}
	if strings.ContainsFunc(a.Protect, unicode.IsControl) {
		c.fail("Protect", errors.New("the template's name has a control character"))
	}
}

func checkField(name, value string) error {
	_, err := envelope.NewField(name, value)
	return err
}
