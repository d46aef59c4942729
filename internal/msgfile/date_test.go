package msgfile

import (
	"net/mail"
	"testing"
	"time"
)

func TestIsDate(t *testing.T) {
	for _, value := range []string{
		"Sat, 14 Feb 2026 08:30:00 +0530", "14 Feb 2026 08:30 -0000", "sat,14 FEB 2026 08:30:00 gmt",
		"Sat, 14 Feb 26 08:30:00 PDT", "Sun, 14 Feb 99 08:30:00 UT", "14 Feb 126 08:30:00 Z", "14 Feb 2026 08:30:00 CEST",
		"Thu, 29 Feb 2024 23:59:60 +0000", "1 Jan 10000 00:00 +9959",
		`(a (b\)) c) Sat (d) , 14 Feb 2026 08 (e) : 30 : 00 +0100 (CET)`,
	} {
		if !isDate(value) {
			t.Errorf("%q is a date", value)
		}
	}
	for _, value := range []string{
		"", "soon", "2026-02-14T08:30:00Z", "2/14/2026 8:30:00 AM", "Sat Feb 14 08:30:00 2026",
		"Saturday, 14 Feb 2026 08:30:00 +0000", "Sat 14 Feb 2026 08:30:00 +0000", "14 February 2026 08:30:00 +0000",
		"Mon, 14 Feb 2026 08:30:00 +0000", "29 Feb 2026 08:30:00 +0000", "0 Feb 2026 08:30:00 +0000", "14 Feb 1899 08:30:00 +0000",
		"14 Feb 2026 8:30:00 +0000", "14 Feb 2026 24:00:00 +0000", "14 Feb 2026 08:60:00 +0000", "14 Feb 2026 08:30:61 +0000",
		"14 Feb 2026 08:30:00", "14 Feb 2026 08:30:00 PM", "14 Feb 2026 08:30:00 J", "14 Feb 2026 08:30:00+0000",
		"14 Feb 2026 08:30:00 + 0000", "14 Feb 2026 08:30:00 +01:00", "14 Feb 2026 08:30:00 +0160", "14 Feb 2026 08:30:00 GMT+0100",
		"14 Feb 2026 08:30:00 +0000 (open", "14 Feb 2026 08:30:00 +0000 more",
	} {
		if isDate(value) {
			t.Errorf("%q is not a date", value)
		}
	}
}

// A date that net/mail reads is one to us once it is written in full.
func FuzzIsDate(f *testing.F) {
	f.Add("Sat, 14 Feb 2026 08:30:00 +0530 (IST)")
	f.Add(`14 Feb 26 08 (\() :30 EST`)
	f.Fuzz(func(t *testing.T, value string) {
		if isDate(value) && !isDate("(before) "+value+" (after)") {
			t.Errorf("comments round %q make it no date", value)
		}
		date, err := mail.ParseDate(value)
		if full := date.UTC().Format(time.RFC1123Z); err == nil && date.UTC().Year() >= 1900 && !isDate(full) {
			t.Errorf("%q is a date", full)
		}
	})
}
