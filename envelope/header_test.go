package envelope_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const oddHeader = "subject:  two  spaces\r\n\tand a tab\r\nX-Twice : 1\r\nTo:a@x, junk\r\nx-twice: 2\r\nEmpty:\r\n"

func parseHeader(t *testing.T, block string) envelope.Header {
	t.Helper()
	h, err := envelope.ParseHeader(block)
	mailtest.Must(t, err)
	return h
}

func TestHeaderReads(t *testing.T) {
	h := parseHeader(t, oddHeader)
	if got := h.Get("SUBJECT"); got != "two  spaces\tand a tab" {
		t.Errorf("Get = %q", got)
	}
	if got := h.Values("X-Twice"); !slices.Equal(got, []string{"1", "2"}) {
		t.Errorf("Values = %q", got)
	}
	if got := h.Addresses("to"); !slices.Equal(got, []envelope.Address{"a@x"}) {
		t.Errorf("Addresses = %q", got)
	}
	if !h.Has("empty") || h.Has("absent") || h.Size() != len(oddHeader) {
		t.Errorf("Has = %v and %v, Size = %d", h.Has("empty"), h.Has("absent"), h.Size())
	}
}

func TestHeaderChangesLeaveOtherFieldsAndCopiesAlone(t *testing.T) {
	original := parseHeader(t, oddHeader)
	h := original
	mailtest.Must(t, errors.Join(h.Set("X-Twice", "3"), h.Prepend("Top", "t"), h.Add("End", "e")))
	h.Delete("TO")
	if want := "Top: t\r\nsubject:  two  spaces\r\n\tand a tab\r\nX-Twice: 3\r\nEmpty:\r\nEnd: e\r\n"; h.String() != want {
		t.Errorf("got %q, want %q", h.String(), want)
	}
	if original.String() != oddHeader {
		t.Errorf("the original became %q", original.String())
	}
}

func TestHeaderRefusesWhatWouldStartAnotherField(t *testing.T) {
	for _, field := range [][2]string{
		{"X", "a\r\nBcc: b@y"}, {"X", "a\nb"}, {"X", "a\rb"}, {"X", "a\x00"}, {"", "a"}, {"X Y", "a"}, {"X:Y", "a"},
		{"X\r\nY", "a"}, {"É", "a"}, {strings.Repeat("X", 998), "a"},
	} {
		h := parseHeader(t, "X: kept\r\n")
		if err := h.Set(field[0], field[1]); !errors.Is(err, envelope.ErrInvalidField) || h.String() != "X: kept\r\n" {
			t.Errorf("Set(%.20q, %q) = %v, leaving %q", field[0], field[1], err, h.String())
		}
	}
	for _, raw := range []string{"", "X: a", "X: a\n", "X: a\rb\r\n", "X: a\r\nY: b\r\n", "X: a\r\n\r\n", " X: a\r\n", "no colon\r\n"} {
		if _, err := envelope.ParseField(raw); !errors.Is(err, envelope.ErrInvalidField) {
			t.Errorf("ParseField(%q) = %v", raw, err)
		}
	}
	if _, err := envelope.ParseHeader("A: 1\r\n 2\r\nbroken\r\n"); err == nil || !strings.HasPrefix(err.Error(), "line 3:") {
		t.Errorf("ParseHeader = %v, want line 3", err)
	}
}

func TestLongValuesFold(t *testing.T) {
	value := strings.Repeat("word  ", 100) + "end"
	f, err := envelope.NewField("X-Long", value)
	mailtest.Must(t, err)
	for line := range strings.SplitSeq(f.Raw(), "\r\n") {
		if len(line) > 78 {
			t.Errorf("a line of %d bytes", len(line))
		}
	}
	if f.Value() != value {
		t.Errorf("unfolds to %q", f.Value())
	}
}

func TestHeaderText(t *testing.T) {
	for value, want := range map[string]string{
		"=?iso-8859-1?Q?caf=E9_noir?= plain":             "café noir plain",
		"=?utf-8?B?R3LD?=\r\n =?UTF-8?B?vMOfZQ==?=":      "Grüße",
		"=?utf-8*en?q?a?= =?koi8-r?b?8A?=":               "aП",
		"=?ISO-2022-JP?B?GyRCJF4bKEI=?=":                 "ま",
		"=?unknown?q?x?= and =?utf-8?x?y?= and =?broken": "x and =?utf-8?x?y?= and =?broken",
		"caf\xe9": "café",
	} {
		h := parseHeader(t, "Subject: "+value+"\r\n")
		if got := h.Text("Subject"); got != want {
			t.Errorf("%q reads as %q, want %q", value, got, want)
		}
	}
}

func FuzzSetText(f *testing.F) {
	for _, text := range []string{"", "plain", " padded ", "a\r\nBcc: b@y", "=?utf-8?q?x?=", strings.Repeat("ü", 600), strings.Repeat("x", 1200)} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var h envelope.Header
		mailtest.Must(t, h.SetText("Subject", text))
		again := parseHeader(t, h.String())
		if n := len(slices.Collect(again.Fields())); n != 1 || utf8.ValidString(text) && again.Text("Subject") != text {
			t.Fatalf("%d fields, reading %q", n, again.Text("Subject"))
		}
		for line := range strings.SplitSeq(h.String(), "\r\n") {
			if len(line) > 998 {
				t.Fatalf("a line of %d bytes", len(line))
			}
		}
	})
}

func FuzzParseHeader(f *testing.F) {
	f.Add(oddHeader)
	f.Add("Subject: =?utf-8?q?=C3?= =?utf-8?b?vA?=\r\n")
	f.Fuzz(func(t *testing.T, block string) {
		h, err := envelope.ParseHeader(block)
		if err != nil {
			return
		}
		if h.String() != block {
			t.Fatalf("written back as %q", h.String())
		}
		for field := range h.Fields() {
			if strings.ContainsAny(field.Value(), "\r\n") || !utf8.ValidString(field.Text()) {
				t.Fatalf("value %q, text %q", field.Value(), field.Text())
			}
		}
	})
}
