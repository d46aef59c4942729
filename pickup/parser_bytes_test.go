package pickup_test

import (
	"errors"
	"io"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
)

// savedForms are the ways to save text that has LF line ends.
func savedForms(text string) map[string]string {
	crlf := mailtest.CRLF(text)
	header, body, _ := strings.Cut(text, "\n\n")
	return map[string]string{
		"LF":                  text,
		"CR":                  strings.ReplaceAll(text, "\n", "\r"),
		"CR CR LF":            strings.ReplaceAll(text, "\n", "\r\r\n"),
		"LF below CRLF":       mailtest.CRLF(header+"\n\n") + body,
		"byte-order mark":     "\ufeff" + crlf,
		"blank lines":         "\r\n \t\n" + crlf,
		"mbox":                "From ann@a.example Wed Mar  4 05:06:07 2026\n" + crlf,
		"Outlook banner":      "Microsoft Mail Internet Headers Version 2.0\r\n" + crlf,
		"joined files":        "\ufeff\n\ufeffFrom ann Tue Jan  6 10:00:00 2026\n\ufeff" + strings.Replace(header, "\n", "\n\ufeff", 1) + "\n\n" + body,
		"spaces as separator": header + "\n \t\n" + body,
		"no last line end":    strings.TrimSuffix(crlf, "\r\n"),
		"UTF-16":              mailtest.UTF16(crlf),
		"UTF-16 with LF":      mailtest.UTF16(text),
		"UTF-16 with no mark": mailtest.UTF16(crlf)[2:],
	}
}

func TestParseAnySavedForm(t *testing.T) {
	for _, lines := range []int{1, 5000} {
		text := annToBen + "Subject: Grüße\n\taus Köln\n\n" + strings.Repeat("Schön 😀\n\n.\n..a\n", lines) + "end\n"
		want := parseLines(t, &pickup.Parser{}, text).Accepted(t)
		for name, file := range savedForms(text) {
			got := mailtest.ParseFile(t, fixedParser(&pickup.Parser{}), file).Accepted(t)
			if got.Header != want.Header || got.Body != want.Body {
				t.Errorf("%s gave %q and %.80q", name, got.Header, got.Body)
			}
		}
	}
}

func TestParseBody(t *testing.T) {
	const multipart = "Content-Type: multipart/mixed; boundary=b\n\n"
	const raw = "\x00\n\r\r\n..\r"
	long := strings.Repeat("x", 100_000)
	for _, c := range []struct {
		name, rest, want string
		unstuff          bool
	}{
		{"empty", "\n", "", false},
		{"blank lines", "\n\n\n", "\r\n\r\n", false},
		{"mixed line ends", "\na\rb\r\nc\r\r\nd\n", "a\r\nb\r\nc\r\nd\r\n", false},
		{"dots kept", "\n..a\n.\n", "..a\r\n.\r\n", false},
		{"dots unstuffed", "\n..a\n...\n.b\n.\na..\n", ".a\r\n..\r\n.b\r\n.\r\na..\r\n", true},
		{"long line", "\n" + long, long + "\r\n", false},
		{"spaces inside the header", " \nSubject: a\n \n b\n\nHello\n", "Hello\r\n", false},
		{"spaces above a field and prose", " \nNote: a\nHello there\n\nb\n", "Note: a\r\nHello there\r\n\r\nb\r\n", false},
		{"spaces above prose that quotes a Bcc", " \nShe wrote\nBcc: a@b.example\n", "She wrote\r\nBcc: a@b.example\r\n", false},
		{"spaces above a field at the end", " \nNote: a\n", "Note: a\r\n", false},
		{"binary body", "Content-Transfer-Encoding: Binary\n\n" + raw + "a", raw + "a", true},
		{"binary part", multipart + "--b\n\n..a\n--b\nContent-Transfer-Encoding: binary\n\n" + long + raw + "\n--b--",
			"--b\r\n\r\n.a\r\n--b\r\nContent-Transfer-Encoding: binary\r\n\r\n" + long + raw + "\r\n--b--\r\n", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := mailtest.ParseFile(t, fixedParser(&pickup.Parser{UnstuffDots: c.unstuff}), annToBen+c.rest).Accepted(t)
			if got.Body != c.want {
				t.Errorf("got %q", strings.ReplaceAll(got.Body, long, "…"))
			}
		})
	}
}

func TestParseCharset(t *testing.T) {
	const version, eightBit = "MIME-Version: 1.0\n", "Content-Transfer-Encoding: 8bit\n"
	plain := func(charset string) string { return "Content-Type: text/plain; charset=" + charset + "\n" }
	const multipart = version + "Content-Type: multipart/mixed; boundary=b\n\n"
	encoded := "--b\n" + plain("koi8-r") + "Content-Transfer-Encoding: base64\n\nxME=\n--b\n" +
		plain("iso-8859-1") + "Content-Transfer-Encoding: quoted-printable\n\n=E9\n--b--\n"
	for _, c := range []struct {
		name, rest, want string
		utf16            bool
	}{
		{"ASCII", "Subject: \xe9\n\na\n", "Subject: \xe9\n\na\n", false},
		{"UTF-8", "\né\n", version + plain("utf-8") + eightBit + "\né\n", false},
		{"legacy", version + "Content-Transfer-Encoding: 7bit\n\n\xe9\n", version + plain("windows-1252") + eightBit + "\n\xe9\n", false},
		{"typed", "Content-Type: text/html\n\n\xe9\n", "Content-Type: text/html\n\n\xe9\n", false},
		{"signed", "DKIM-Signature: v=1\n\né\n", "DKIM-Signature: v=1\n\né\n", false},
		{"UTF-16 labelled so", version + plain("UTF-16") + "\na\n", version + plain("utf-8") + "\na\n", true},
		{"UTF-16 labelled otherwise", "Content-Type: text/html; charset=\"iso-8859-1\"; a=b\n\né\n",
			"Content-Type: text/html; charset=utf-8; a=b\n" + eightBit + version + "\né\n", true},
		{"UTF-16 parts", multipart + "--b\n\né\n--b\n" + plain("us-ascii") + "\né\n" + encoded,
			multipart + "--b\n" + plain("utf-8") + eightBit + "\né\n--b\n" + plain("utf-8") + eightBit + "\né\n" + encoded, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			file := annToBen + addedFields + c.rest
			if c.utf16 {
				file = mailtest.UTF16(file)
			}
			got := mailtest.ParseFile(t, fixedParser(&pickup.Parser{}), file).Accepted(t)
			if text := mailtest.Text(t, got.Message); text != mailtest.CRLF(pickupStamp+annToBen+addedFields+c.want) {
				t.Errorf("got\n%s", text)
			}
		})
	}
}

func TestParseKeepsUntouchedFields(t *testing.T) {
	field := rapid.StringMatching(`(X-)?[Yy][!-9;-~]{0,9}[ \t]?:[^\r\n]{0,30}(\n[ \t][^\r\n]{0,30}){0,2}\n`)
	removed := rapid.SampledFrom([]string{"", "", "Bcc: d@b.example\n", "Received: by\n x\n", "Resent-Date: x\n"})
	mailtest.Property(t, func(rt *rapid.T) {
		var written, kept string
		for _, raw := range rapid.SliceOfN(field, 0, 8).Draw(rt, "fields") {
			written, kept = written+removed.Draw(rt, "removed")+raw, kept+raw
		}
		lineEnd := rapid.SampledFrom([]string{"\r\n", "\n", "\r", "\r\r\n"}).Draw(rt, "line end")
		file := strings.ReplaceAll(written+annToBen+"\nHello\n", "\n", lineEnd)
		_, msg, err := fixedParser(&pickup.Parser{}).Parse(strings.NewReader(file))
		if err != nil || msg.Header.String() != mailtest.CRLF(pickupStamp+kept+annToBen+addedFields) {
			rt.Fatalf("got %+v, %v", msg, err)
		}
	})
}

// The edge of what is read first may fall anywhere in a header.
func TestParseHeaderAcrossReads(t *testing.T) {
	for overlap := range 40 {
		padding := annToBen + "Y: " + strings.Repeat("y", 64<<10-len(annToBen)-overlap)
		got := mailtest.ParseFile(t, fixedParser(&pickup.Parser{MaxHeaderSize: -1}), padding+"\r\r\n \r\r\nCc : c@b.example\r\r\n\r\r\nHello\r\r\n")
		if got.Accepted(t).Recipients() != "ben@b.example c@b.example" || got.Body != "Hello\r\n" {
			t.Errorf("overlap %d: %s got %q", overlap, got.Recipients(), got.Body)
		}
	}
}

// A repeatingFile is a start followed by one piece for ever.
type repeatingFile struct {
	start, piece string
	read         int64
}

func (f *repeatingFile) ReadAt(p []byte, offset int64) (int, error) {
	n := copy(p, f.start[min(offset, int64(len(f.start))):])
	for n < len(p) {
		n += copy(p[n:], f.piece[(offset+int64(n-len(f.start)))%int64(len(f.piece)):])
	}
	f.read += int64(n)
	return n, nil
}

func TestParseAtLeavesBodyInFile(t *testing.T) {
	const size = 8 << 20
	line := strings.Repeat("x", 500)
	for name, file := range map[string]*repeatingFile{
		"clean":  {start: mailtest.CRLF(annToBen + "\n"), piece: line + "\r\n"},
		"LF":     {start: annToBen + "\n", piece: line + "\n"},
		"UTF-16": {start: mailtest.UTF16(annToBen + "\n"), piece: mailtest.UTF16(line + "\n")[2:]},
	} {
		length := len(file.start) + size/len(file.piece)*len(file.piece)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, msg, err := new(pickup.Parser).ParseAt(file, int64(length))
		mailtest.Must(t, err)
		written, err := msg.Body.WriteTo(io.Discard)
		runtime.ReadMemStats(&after)
		if err != nil || written != int64(size/len(file.piece)*(len(line)+2)) || after.TotalAlloc-before.TotalAlloc > size/4 {
			t.Errorf("%s: wrote %d bytes and allocated %d: %v", name, written, after.TotalAlloc-before.TotalAlloc, err)
		}
	}
}

func TestParseRefusesHugeFileUnread(t *testing.T) {
	const size = 1 << 40
	file := &repeatingFile{start: annToBen + "\n", piece: strings.Repeat("x", 4096)}
	_, _, errAt := new(pickup.Parser).ParseAt(file, size)
	_, _, errWhole := (&pickup.Parser{MaxMessageSize: 1 << 20}).Parse(io.NewSectionReader(file, 0, size))
	for limit, err := range map[string]error{"150 MiB": errAt, "1 MiB": errWhole} {
		refusal, ok := errors.AsType[*envelope.Refusal](err)
		if !ok || !strings.Contains(err.Error(), limit) || refusal.Envelope.Return != envelope.ReturnHeaders || !refusal.Message.Header.Has("To") {
			t.Errorf("got %v", err)
		}
	}
	if file.read > 2<<20 {
		t.Errorf("read %d bytes", file.read)
	}
}

func FuzzParser(f *testing.F) {
	const rest = "Bcc: d@b.example\nContent-Type: multipart/mixed; boundary=b\n\n--b\n\n..é\n--b--\n"
	for _, file := range savedForms("X-Sender: \"A\" <s@a.example> RET=FULL\n" + annToBen + rest) {
		f.Add(file, true)
	}
	bareLineEnd := regexp.MustCompile(`\r([^\n]|$)|(^|[^\r])\n`)
	f.Fuzz(func(t *testing.T, file string, unstuff bool) {
		got := mailtest.ParseFile(t, fixedParser(&pickup.Parser{UnstuffDots: unstuff}), file)
		if got.Refusal != nil {
			return
		}
		header := &got.Message.Header
		if len(header.Values("Date")) != 1 || len(header.Values("Message-Id")) != 1 || len(header.Values("Received")) != 1 ||
			strings.Join(header.Values("From"), "") == "" || header.Has("Bcc") || len(got.Envelope.Recipients) == 0 {
			t.Errorf("%+v with the header %q", got.Envelope, got.Header)
		}
		for field := range header.Fields() {
			if firewall.IsOrganization(field) {
				t.Errorf("%s passed the firewall", field.Name())
			}
		}
		if bareLineEnd.MatchString(got.Body) && !strings.Contains(strings.ToLower(file), "binary") {
			t.Errorf("the body is %q", got.Body)
		}
	})
}
