package mimepart

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
)

const mixed = "Content-Type: multipart/mixed; boundary=b\n\n"

func crlf(text string) string { return strings.ReplaceAll(text, "\n", "\r\n") }

func bodyOf(text string) envelope.Body { return envelope.NewBody([]byte(text)) }

func headerOf(t testing.TB, text string) envelope.Header {
	t.Helper()
	header, err := envelope.ParseHeader(crlf(text))
	if err != nil {
		t.Fatal(err)
	}
	return header
}

func mustParse(t testing.TB, header string, body envelope.Body) *Part {
	t.Helper()
	root, err := Parse(&envelope.Message{Header: headerOf(t, header), Body: body})
	if err != nil {
		t.Fatal(err)
	}
	return root
}

// parseText takes a message written with LF for CRLF.
func parseText(t testing.TB, text string) *Part {
	t.Helper()
	header, body, _ := strings.Cut(text, "\n\n")
	return mustParse(t, header+"\n", bodyOf(crlf(body)))
}

func readAll(t testing.TB, r io.Reader) string {
	t.Helper()
	data, err := io.ReadAll(r)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// outline shows a tree as subtype(children) or subtype"content", with ! for an Err.
func outline(t testing.TB, p *Part) string {
	t.Helper()
	_, text, _ := strings.Cut(p.MediaType, "/")
	if p.Err != nil {
		text += "!"
	}
	if len(p.Parts) == 0 {
		return text + `"` + strings.ReplaceAll(readAll(t, p.Open()), "\r\n", "|") + `"`
	}
	var children []string
	for _, child := range p.Parts {
		children = append(children, outline(t, child))
	}
	return text + "(" + strings.Join(children, " ") + ")"
}

func encodedMessage(inner string) string {
	return "Content-Type: message/global\nContent-Transfer-Encoding: base64\n\n" + base64.StdEncoding.EncodeToString([]byte(crlf(inner)))
}

var structures = []struct{ name, message, want string }{
	{"no MIME", "Subject: s\n\nhello\n", `plain"hello|"`},
	{"preamble and epilogue", mixed + "pre\n--b\n\none\n--b \t\nContent-Type: TEXT/html\n\ntwo\n\n--b--\npost\n", `mixed(plain"one" html"two|")`},
	{"no closing delimiter", mixed + "--b\n\none\n", `mixed(plain"one|")`},
	{"no last line end", mixed + "--b\n\none\n--b--", `mixed(plain"one")`},
	{"inner left open", mixed + "--b\nContent-Type: multipart/related; boundary=c\n\n--c\n\none\n--b\n\ntwo\n--b--\n", `mixed(related(plain"one") plain"two")`},
	{"boundary extends another", mixed + "--b\nContent-Type: multipart/related; boundary=b2\n\n--b2\nA: b\n\none\n--b2--\n--b--\n", `mixed(related(plain"one"))`},
	{"unquoted odd boundary", "Content-Type: multipart/mixed; boundary=--=_a b:c\n\n----=_a b:c\n\none\n----=_a b:c--\n", `mixed(plain"one")`},
	{"empty parts", mixed + "--b\n--b\n\n--b\nContent-Type: a/x\n--b\nContent-Type: a/y\n\n--b--\n", `mixed(plain"" x"" y"")`},
	{"part without header", mixed + "--b\nhello there\nNote: this\n--b--\n", `mixed(plain"hello there|Note: this")`},
	{"dashes in text", mixed + "--b\n\n--bye\nx --b\n---b\n--b--\n", `mixed(plain"--bye|x --b|---b")`},
	{"attached message", mixed + "--b\nContent-Type: message/rfc822\n\nFrom a Mon\nContent-Type: text/html\n\none\n--b--\n", `mixed(rfc822(html"one"))`},
	{"encoded message", encodedMessage(mixed + "--b\n\none\n--b--\n"), `global(mixed(plain"one"))`},
	{"digest", "Content-Type: multipart/digest; boundary=b\n\n--b\n\nSubject: s\n\none\n--b--\n", `digest(rfc822(plain"one"))`},
	{"comments", "Content-Type: (a) text (b) / html (c)\nContent-Transfer-Encoding: (d) BASE64;\n\nb25l", `html"one"`},

	{"no boundary", "Content-Type: multipart/mixed\n\nx", `mixed!"x"`},
	{"wrong boundary", mixed + "--c\n\nx", `mixed!"--c||x"`},
	{"two boundaries", "Content-Type: multipart/mixed; boundary=b; boundary=c\n\n--b\n\nx", `mixed!(plain"x")`},
	{"two types", "Content-Type: text/plain\n" + mixed + "x", `plain!"x"`},
	{"two encodings", "Content-Transfer-Encoding: 7bit\nContent-Transfer-Encoding: base64\n\nx", `plain!"x"`},
	{"two sections", "Content-Type: a/x; name*0=a.txt; name*0=a.exe\n\nx", `x!"x"`},
	{"unknown encoding", "Content-Transfer-Encoding: x-uuencode\n\nx", `plain!"x"`},
	{"encoded multipart", "Content-Transfer-Encoding: base64\n" + mixed + "--b\n\nx", `mixed!(plain"x")`},
	{"fragment", "Content-Type: message/partial; number=1\n\nx", `partial!"x"`},
	{"near delimiter", mixed + "--b\n\n--b x\nContent-Type: a/x\n--b--\n", `mixed!(plain"--b x|Content-Type: a/x")`},
	{"part after the end", mixed + "--b\n\none\n--b--\n--b\n\ntwo\n", `mixed!(plain"one")`},
	{"boundary used twice", mixed + "--b\n" + mixed + "--b\n\none\n--b--\n--b\n\ntwo\n--b--\n", `mixed(mixed!(plain"one") plain"two")`},
	{"field after a stray line", mixed + "--b\nstray line\nContent-Type: a/x\n\none\n--b--\n", `mixed(x!"one")`},
	{"no empty line", mixed + "--b\nContent-Type: a/x\none\n--b--\n", `mixed(x!"one")`},
}

func TestStructure(t *testing.T) {
	for _, test := range structures {
		t.Run(test.name, func(t *testing.T) {
			root := parseText(t, test.message)
			if got := outline(t, root); got != test.want {
				t.Errorf("got %s, want %s", got, test.want)
			}
			if err := root.Check(); errors.Is(err, ErrMalformed) != strings.Contains(test.want, "!") {
				t.Errorf("Check gave %v", err)
			}
		})
	}
}

func TestLimits(t *testing.T) {
	encoded := "A: b\n\nx"
	for range MaxEncodedDepth + 1 {
		encoded = encodedMessage(encoded)
	}
	field := "A: " + strings.Repeat("x", MaxHeaderSize/2) + "\n"
	for name, message := range map[string]string{
		"depth":         strings.Repeat("Content-Type: message/rfc822\n\n", MaxDepth+1) + "x",
		"encoded depth": encoded,
		"parts":         mixed + strings.Repeat("--b\n\nx\n", MaxParts),
		"parameters":    "Content-Type: a/b" + strings.Repeat("; a=b", MaxParams+1) + "\n\n",
		"header":        mixed + "--b\n" + field + field + "\nx",
		"all headers":   mixed + strings.Repeat("--b\n"+field+"\nx\n", 2*MaxHeadersSize/MaxHeaderSize+1),
	} {
		if err := parseText(t, message).Check(); !errors.Is(err, ErrLimit) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if err := parseText(t, mixed+strings.Repeat("--b\n\nx\n", MaxParts-1)).Check(); err != nil {
		t.Errorf("at the limit: %v", err)
	}
}

func TestBinaryRanges(t *testing.T) {
	const content = "\x00\r\r\n\n--c\r"
	for _, end := range []string{"\r\n", "\n", "\r", "\r\r\n"} {
		layout := "--b\n\ntext\n--b\nContent-Type: message/rfc822\nContent-Transfer-Encoding: binary\n\nContent-Transfer-Encoding:\n binary\n\n%s\n--b--\n"
		body := fmt.Sprintf(strings.ReplaceAll(layout, "\n", end), content)
		ranges := mustParse(t, mixed[:len(mixed)-1], bodyOf(body)).BinaryRanges()
		if len(ranges) != 1 || body[ranges[0].Start:ranges[0].End] != content {
			t.Errorf("lines that end in %q: got %v", end, ranges)
		}
	}
}

func TestDelimiterAtEdgeOfWindow(t *testing.T) {
	for size := windowSize - 24; size < windowSize+8; size++ {
		root := parseText(t, mixed+"--b\n\n"+strings.Repeat("x", size)+"\n--b\nA: b\n\ntwo\n--b--\n")
		if len(root.Parts) != 2 || root.Parts[0].Body.Size() != int64(size) || root.Parts[1].Header.Get("A") != "b" {
			t.Fatalf("a first part of %d bytes is misread", size)
		}
	}
}

func TestLargeMessageIsNotKept(t *testing.T) {
	megabyte := bodyOf(strings.Repeat(strings.Repeat("QUJD", 15)+"QQ\r\n", 1<<14))
	pieces := []envelope.Body{bodyOf("--b\r\n\r\n")}
	for range 100 {
		pieces = append(pieces, megabyte)
	}
	body := envelope.JoinBodies(append(pieces, bodyOf("\r\n--b--\r\n"))...)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	root := mustParse(t, mixed[:len(mixed)-1], body)
	runtime.ReadMemStats(&after)
	if size, used := root.Parts[0].Body.Size(), after.TotalAlloc-before.TotalAlloc; size != 100<<20 || used > 1<<20 {
		t.Errorf("a part of %d bytes took %d bytes of memory", size, used)
	}
}

func TestUnreadableBody(t *testing.T) {
	cut := envelope.NewBodyAt(strings.NewReader("--b\r\n\r\nx"), 100)
	for _, header := range []string{mixed, encodedMessage("")} {
		if _, err := Parse(&envelope.Message{Header: headerOf(t, header[:len(header)-1]), Body: cut}); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%q: got %v", header, err)
		}
	}
}

// FuzzParse checks that parts nest, and that an edit changes its part alone.
func FuzzParse(f *testing.F) {
	for _, test := range structures {
		f.Add(crlf(test.message))
	}
	f.Fuzz(func(t *testing.T, message string) {
		root := mustParse(t, "Content-Type: message/rfc822\n", bodyOf(message))
		var leaves []*Part
		for p := range root.All() {
			p.Filenames()
			if p.Start > p.BodyStart || p.BodyStart > p.End || p.Body.Size() != p.End-p.BodyStart {
				t.Fatalf("offsets %d, %d, %d", p.Start, p.BodyStart, p.End)
			}
			if outer := p.Parent; outer != nil && outer.decoded.Size() == 0 && (p.Start < outer.BodyStart || p.End > outer.End) {
				t.Fatalf("%d-%d lies outside %d-%d", p.Start, p.End, outer.BodyStart, outer.End)
			}
			if len(p.Parts) == 0 && p != root {
				leaves = append(leaves, p)
			}
		}
		if root.Check() != nil || len(leaves) == 0 || strings.ContainsAny(strings.ReplaceAll(message, "\r\n", ""), "\r\n") {
			return
		}
		target := leaves[len(message)%len(leaves)]
		msg, err := root.Splice(map[*Part]Edit{target: {Header: new(headerOf(t, "Content-Type: a/new\n")), Body: new(bodyOf("new"))}})
		if err != nil {
			t.Fatal(err)
		}
		target.MediaType, target.Encoding, target.Body = "a/new", SevenBit, bodyOf("new")
		if got, want := outline(t, mustParse(t, "Content-Type: message/rfc822\n", msg.Body)), outline(t, root); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}
