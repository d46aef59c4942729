package envelope

import (
	"fmt"
	"strings"
)

// A Status is an SMTP reply used as an error. It is permanent if its Code is in
// the 500s, and temporary otherwise.
type Status struct {
	Code     int          // such as 550
	Enhanced EnhancedCode // such as "5.1.1"
	Text     string
	// Remote names the server that gave the reply, if it is not ours.
	Remote string
	// Err is the cause, if there is one. Unlike Text, it is never shown to a
	// sender or an SMTP client.
	Err error `json:"-"`
}

// Permanent reports whether trying again is useless.
func (s *Status) Permanent() bool { return s.Code >= 500 && s.Code <= 599 }

// EnhancedCode returns Enhanced if it is well formed, and otherwise the general
// code of the reply's class, such as "5.0.0".
func (s *Status) EnhancedCode() EnhancedCode {
	switch {
	case s.Enhanced.Valid():
		return s.Enhanced
	case s.Permanent():
		return "5.0.0"
	case s.Code/100 == 2:
		return "2.0.0"
	}
	return "4.0.0"
}

// Reply returns the status as others may see it, such as "550 5.1.1 No such
// user": one line of printable ASCII that fits an SMTP reply (RFC 5321,
// 4.5.3.1.5).
func (s *Status) Reply() string {
	const maxReply = 510
	reply := strings.Map(func(r rune) rune {
		switch {
		case r < ' ':
			return ' '
		case r > '~':
			return '?'
		}
		return r
	}, fmt.Sprintf("%d %s %s", s.Code, s.EnhancedCode(), s.Text))
	return strings.TrimSpace(reply[:min(len(reply), maxReply)])
}

// Error returns the reply, with the server that gave it and the cause.
func (s *Status) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("%d %s %s", s.Code, s.EnhancedCode(), s.Text))
	if s.Remote != "" {
		text += " (from " + s.Remote + ")"
	}
	if s.Err != nil {
		text += ": " + s.Err.Error()
	}
	return text
}

// Unwrap returns the cause.
func (s *Status) Unwrap() error {
	if s == nil { // a transport's slip, which must not make errors.Is panic
		return nil
	}
	return s.Err
}

// An EnhancedCode is a status code of RFC 3463: class.subject.detail.
type EnhancedCode string

// Valid reports whether the code is well formed.
func (c EnhancedCode) Valid() bool {
	class, rest, _ := strings.Cut(string(c), ".")
	subject, detail, _ := strings.Cut(rest, ".")
	isNumber := func(s string) bool { return len(s) >= 1 && len(s) <= 3 && strings.Trim(s, "0123456789") == "" }
	return (class == "2" || class == "4" || class == "5") && isNumber(subject) && isNumber(detail)
}
