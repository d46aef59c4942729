package mimepart

import (
	"encoding/base64"
	"io"
	"mime/quotedprintable"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/internal/charset"
)

func TestTolerantDecoding(t *testing.T) {
	for _, test := range []struct {
		encoding   Encoding
		body, want string
	}{
		{Base64, "b2 5\r\nl!\x80", "one"},
		{Base64, "YQ==Yg==YWI", "abab"},
		{QuotedPrintable, "a=3d=3Db=\r\nc= \t\r\nd=\ne=", "a==bcde"},
		{QuotedPrintable, "a = b=zz \r\n\xe9=4", "a = b=zz\r\n\xe9=4"},
		{QuotedPrintable, strings.Repeat(" ", 3*chunkSize) + "x", strings.Repeat(" ", 3*chunkSize) + "x"},
	} {
		p := Part{Encoding: test.encoding, Body: bodyOf(test.body)}
		if got := readAll(t, p.Open()); got != test.want {
			t.Errorf("%.40q: got %.40q", test.body, got)
		}
	}
}

func TestText(t *testing.T) {
	for _, test := range []struct{ charset, body, want string }{
		{"KOI8-R", "\xc4\xc1", "да"},
		{"utf-8", "é\xff", "é\uFFFD"},
		{"us-ascii", "é\xe9", "éé"},
		{"nonesuch", "\x80", "€"},
		{"utf-16", "\xfe\xff\x00a", "a"},
	} {
		got, whole, err := parseText(t, "Content-Type: text/plain; charset="+test.charset+"\n\n"+test.body).Text(100)
		if got != test.want || !whole || err != nil {
			t.Errorf("%s: got %q, %v, %v", test.charset, got, whole, err)
		}
	}
	if got, whole, _ := parseText(t, "A: b\n\naéé").Text(4); got != "aé" || whole {
		t.Errorf("cut short: got %q, %v", got, whole)
	}
}

// FuzzEncode decodes with the standard library as well, across several chunks.
func FuzzEncode(f *testing.F) {
	for _, seed := range []string{"", "a", "--b \r\n", "é=\x00\r\r\n\n\t", strings.Repeat("-", 77) + " "} {
		f.Add(seed, uint16(1))
		f.Add(seed, uint16(3000))
	}
	f.Fuzz(func(t *testing.T, piece string, count uint16) {
		content := strings.Repeat(piece, min(int(count), 4*chunkSize/(len(piece)+1)))
		for _, encoding := range []Encoding{Base64, QuotedPrintable} {
			body, err := encoding.Encode(bodyOf(content))
			if err != nil {
				t.Fatal(err)
			}
			encoded := readAll(t, body.Open())
			for line := range strings.SplitSeq(encoded, "\r\n") {
				if len(line) > encodedLineLength || !charset.IsASCII(line) || strings.ContainsAny(line, "\x00\r\n") || strings.HasPrefix(line, "--") {
					t.Fatalf("%s wrote the line %q", encoding, line)
				}
			}
			var standard io.Reader = quotedprintable.NewReader(strings.NewReader(encoded))
			if encoding == Base64 {
				standard = base64.NewDecoder(base64.StdEncoding, strings.NewReader(encoded))
			}
			decoded, err := (&Part{Encoding: encoding, Body: body}).Decoded()
			if err != nil || readAll(t, standard) != content || readAll(t, decoded.Open()) != content {
				t.Fatalf("%s does not decode to the content, error %v", encoding, err)
			}
		}
	})
}
