package msgfile

import (
	"slices"
	"strings"
	"time"
)

// isDate reports whether an unfolded value is a date-time of RFC 5322, 3.3 and
// 4.3, which must also name a day that exists, with its true day of the week.
func isDate(value string) bool {
	s := dateScanner{rest: value}
	weekday := -1
	if name := s.run(isLetter); name != "" {
		weekday = s.oneOf(name, "Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat")
		s.require(s.accept(','))
	}
	day := s.number(1, 2, 31)
	month := 1 + s.oneOf(s.run(isLetter), "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
	year := s.year()
	s.number(2, 2, 23)
	s.require(s.accept(':'))
	s.number(2, 2, 59)
	if s.accept(':') {
		s.number(2, 2, 60) // with a leap second
	}
	s.zone()
	s.skipSpace()
	date := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	return !s.failed && s.rest == "" && date.Day() == day && (weekday < 0 || date.Weekday() == time.Weekday(weekday))
}

// A dateScanner passes over comments and space before each token, as the
// obsolete syntax allows.
type dateScanner struct {
	rest       string
	afterSpace bool
	failed     bool
}

func (s *dateScanner) require(condition bool) { s.failed = s.failed || !condition }

func (s *dateScanner) skipSpace() {
	depth := 0
	for ; s.rest != ""; s.rest = s.rest[1:] {
		switch c := s.rest[0]; {
		case c == '(':
			depth++
		case depth == 0 && !isSpace(c):
			return
		case c == ')':
			depth--
		case c == '\\' && len(s.rest) > 1:
			s.rest = s.rest[1:]
		}
		s.afterSpace = isSpace(s.rest[0])
	}
	s.require(depth == 0)
}

func (s *dateScanner) accept(c byte) bool {
	if s.skipSpace(); s.rest == "" || s.rest[0] != c {
		return false
	}
	s.rest = s.rest[1:]
	return true
}

func (s *dateScanner) run(member func(byte) bool) string {
	s.skipSpace()
	end := 0
	for end < len(s.rest) && member(s.rest[end]) {
		end++
	}
	run := s.rest[:end]
	s.rest, s.afterSpace = s.rest[end:], false
	return run
}

func (s *dateScanner) oneOf(word string, names ...string) int {
	i := slices.IndexFunc(names, func(name string) bool { return strings.EqualFold(name, word) })
	s.require(i >= 0)
	return i
}

func (s *dateScanner) number(minDigits, maxDigits, most int) int {
	digits := s.run(isDigit)
	n := decimal(digits)
	s.require(len(digits) >= minDigits && len(digits) <= maxDigits && n <= most)
	return n
}

func decimal(digits string) (n int) {
	for i := range len(digits) {
		n = n*10 + int(digits[i]-'0')
	}
	return n
}

func (s *dateScanner) year() int {
	digits := s.run(isDigit)
	year := decimal(digits)
	switch {
	case len(digits) == 2 && year < 50:
		year += 2000
	case len(digits) == 2 || len(digits) == 3:
		year += 1900
	}
	s.require(year >= 1900 && len(digits) <= 9)
	return year
}

// zone takes the names of RFC 5322, 4.3, and those others of three to five
// letters that it tells readers to take for -0000.
func (s *dateScanner) zone() {
	if s.accept('+') || s.accept('-') {
		s.require(s.afterSpace && s.rest != "" && isDigit(s.rest[0]))
		s.require(s.number(4, 4, 9959)%100 < 60)
		return
	}
	name := s.run(isLetter)
	s.require(len(name) == 1 && name[0]|0x20 != 'j' || strings.EqualFold(name, "UT") || len(name) >= 3 && len(name) <= 5)
}
