package smtp

import (
	"bufio"
	"errors"
	"strconv"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func replyFrom(text string) (reply, error) {
	return readReply(bufio.NewReaderSize(strings.NewReader(text), maxReplyLine))
}

var replies = map[string]string{
	"250\r\n":                            "250 2.0.0 ",
	"550-5.1.1 no\n550 5.1.1 such\x1b\n": "550 5.1.1 no such",
	"550 2.0.0 odd\r\n":                  "550 5.0.0 2.0.0 odd",
	"250-a\r\n550 b\r\n":                 "",
	"250 cut":                            "",
	"250-a\r\n":                          "",
	"2500 a\r\n":                         "",
	"+25 a\r\n":                          "",
	"250 " + strings.Repeat("x", maxReplyLine) + "\r\n":  "",
	strings.Repeat("250-\n", maxReplySize/5+1) + "250\n": "",
}

func TestReadReply(t *testing.T) {
	for text, want := range replies {
		got := ""
		if r, err := replyFrom(text); err == nil {
			got = strconv.Itoa(r.code) + " " + string(r.enhanced())
			if r.enhanced() == "" {
				got += text[:1] + ".0.0"
			}
			got += " " + r.text()
		}
		if got != want {
			t.Errorf("%.40q: got %q, want %q", text, got, want)
		}
	}
}

func FuzzReply(f *testing.F) {
	for text := range replies {
		f.Add(text[:min(len(text), 100)])
	}
	f.Add("250-mx\r\n250-SIZE 10\r\n250 AUTH=LOGIN\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		r, err := replyFrom(text)
		if err != nil {
			return
		}
		parseOffer(r)
		status := server{}.refusal(r)
		if status.Code < 400 || status.Permanent() && text[0] != '5' || r.positive() != (text[0] == '2') {
			t.Errorf("read as %d, with the status %v", r.code, status)
		}
		if len(status.Text) > maxReplyText || !utf8.ValidString(status.Text) || strings.ContainsFunc(status.Error(), unicode.IsControl) {
			t.Errorf("unsafe text %q", status.Error())
		}
	})
}

func FuzzDotStuffer(f *testing.F) {
	for _, text := range []string{".\r\n..\r\n.", "a\r\n.b", "a\n.", "a\r.", "a\r", "\r\r\n"} {
		for cut := range len(text) {
			f.Add(text[:cut], text[cut:])
		}
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		s := dotStuffer{last: '\n'}
		out, err := s.append(nil, []byte(first), false)
		if err == nil {
			out, err = s.append(out, []byte(second), true)
		}
		bare := strings.ContainsAny(strings.ReplaceAll(first+second, "\r\n", ""), "\r\n")
		if want := strings.ReplaceAll("\n"+first+second, "\n.", "\n..")[1:]; bare != (err != nil) || !bare && string(out) != want {
			t.Errorf("got %q, %v", out, err)
		}
	})
}

func TestDeadListIsBounded(t *testing.T) {
	var dead deadList
	var last server
	for i := range maxDead + 10 {
		last = server{name: strconv.Itoa(i)}
		dead.record(last, errors.ErrUnsupported)
	}
	if len(dead.entries) != maxDead || dead.recall(last) == nil {
		t.Errorf("%d entries", len(dead.entries))
	}
}
