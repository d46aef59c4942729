package envelope_test

import (
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestCloneSharesNothing(t *testing.T) {
	build := func() *envelope.Envelope {
		return &envelope.Envelope{
			Recipients:        []envelope.Recipient{{Address: "a@x", Params: []envelope.Param{{Name: "P"}}}},
			InvalidRecipients: []string{"junk"}, Params: []envelope.Param{{Name: "Q"}}, Properties: map[string]string{"k": "v"},
		}
	}
	env := build()
	clone := env.Clone()
	if !reflect.DeepEqual(clone, env) {
		t.Fatalf("the clone is %+v", clone)
	}
	clone.Recipients[0].Params[0].Name, clone.Recipients[0].Address, clone.InvalidRecipients[0], clone.Params[0].Name = "", "", "", ""
	clone.SetProperty("k", "changed")
	if !reflect.DeepEqual(env, build()) {
		t.Errorf("the original became %+v", env)
	}
}

func TestClassify(t *testing.T) {
	gone, busy := &envelope.Status{Code: 550}, &envelope.Status{Code: 450}
	for name, c := range map[string]struct {
		err  error
		want [2]int
	}{
		"success":          {nil, [2]int{0, 0}},
		"plain":            {errors.New("boom"), [2]int{451, 451}},
		"wrapped 550":      {fmt.Errorf("send: %w", gone), [2]int{550, 550}},
		"each":             {envelope.RecipientErrors{nil, gone}, [2]int{0, 550}},
		"each, wrapped":    {fmt.Errorf("send: %w", envelope.RecipientErrors{busy, nil}), [2]int{450, 0}},
		"wrong length":     {envelope.RecipientErrors{gone}, [2]int{451, 451}},
		"success as error": {&envelope.Status{Code: 250}, [2]int{451, 451}},
		"nil status":       {(*envelope.Status)(nil), [2]int{451, 451}},
		"450 because 550":  {&envelope.Status{Code: 450, Err: gone}, [2]int{450, 450}},
	} {
		var got [2]int
		for i, status := range envelope.Classify(c.err, 2) {
			if status != nil {
				got[i] = status.Code
			}
		}
		if got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
	if _, found := errors.AsType[*envelope.Status](envelope.RecipientErrors{gone, nil}); found {
		t.Error("one recipient's status passed for everyone's")
	}
}

func TestReplyIsOneSafeLineWithoutTheCause(t *testing.T) {
	status := &envelope.Status{Code: 550, Enhanced: "5.1\r\n", Text: "no\r\n250 ök", Err: errors.New("secret")}
	if got := status.Reply(); got != "550 5.0.0 no  250 ?k" {
		t.Errorf("got %q", got)
	}
	status.Text = strings.Repeat("x", 1000)
	if got := len(status.Reply()); got != 510 {
		t.Errorf("a reply of %d bytes", got)
	}
}

func TestNotify(t *testing.T) {
	all := envelope.NotifySuccess | envelope.NotifyFailure | envelope.NotifyDelay
	for notify, want := range map[envelope.Notify]string{
		0: " false true true", all: "SUCCESS,FAILURE,DELAY true true true",
		envelope.NotifyDelay: "DELAY false false true", all | envelope.NotifyNever: "NEVER false false false",
	} {
		got := fmt.Sprint(notify, notify.Wants(envelope.NotifySuccess), notify.Wants(envelope.NotifyFailure), notify.Wants(envelope.NotifyDelay))
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestNewEventCutsTheSubjectAtACharacter(t *testing.T) {
	msg := mailtest.Message(t, "Message-ID: <1@x>\nSubject: x"+strings.Repeat("ü", 200)+"\n\nhello\n")
	e := envelope.NewEvent(envelope.EventSend, envelope.StageQueue, mailtest.Envelope("a@x", "b@y"), msg)
	if len(e.Subject) != 255 || !utf8.ValidString(e.Subject) || e.MessageID != "<1@x>" || e.Size != msg.Size() || e.Recipients[0] != "b@y" {
		t.Errorf("got %+v", e)
	}
}
