package csvlog

import (
	"bytes"
	"encoding/csv"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"
)

var noon = time.Date(2024, 3, 1, 13, 0, 0, 7e6, time.FixedZone("", 3600))

func TestPreamble(t *testing.T) {
	const want = "#Software: mailroot\r\n#Version: 1.0\r\n#Log-Type: Test Log\r\n#Date: 2024-03-01T12:00:00.007Z\r\n#Fields: date-time,data\r\n"
	if got := string(AppendPreamble(nil, "Test Log", noon, "date-time,data")); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestCells(t *testing.T) {
	for text, want := range map[string]string{
		"":              "",
		"Grüße a-b@c":   "Grüße a-b@c",
		`C:\mail`:       `C:\mail`,
		`a,"b"`:         `"a,""b"""`,
		"a\r\nb":        `a\x0d\x0ab`,
		"\x1b[2J\x7f":   `\x1b[2J\x7f`,
		"\xff\u009b":    `\xff\u009b`,
		"\u202e\u2028":  `\u202e\u2028`,
		"\U000e0041":    `\U000e0041`,
		"=1+1":          "'=1+1",
		"  @SUM(A1)":    "  '@SUM(A1)",
		"\t=1":          `\x09=1`,
		"＝1":            "'＝1",
		"a@b;-1;c":      "a@b;'-1;c",
		`a;"=1`:         `"a;""'=1"`,
		"+":             "+",
		"-":             "-",
		"250-SIZE 1024": "250-SIZE 1024",
	} {
		if got := string(AppendRow(nil, noon, text)); got != "2024-03-01T12:00:00.007Z,"+want+"\r\n" {
			t.Errorf("%q gave %q, want the cell %q", text, got, want)
		}
	}
}

func FuzzRow(f *testing.F) {
	f.Add("=a,\"b\r\n\x1b\xff")
	f.Fuzz(func(t *testing.T, text string) {
		line := AppendRow(nil, noon, text, "last")
		rows, err := csv.NewReader(bytes.NewReader(line)).ReadAll()
		if err != nil || len(rows) != 1 || len(rows[0]) != 3 || rows[0][2] != "last" {
			t.Fatalf("%q reads as %q, %v", line, rows, err)
		}
		cell := rows[0][1]
		if !utf8.ValidString(cell) || strings.ContainsFunc(cell, unicode.IsControl) || len(cell) > 1 && strings.ContainsAny(cell[:1], "=+-@") {
			t.Fatalf("the cell %q is not inert", cell)
		}
	})
}
