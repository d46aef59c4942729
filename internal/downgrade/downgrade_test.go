package downgrade

import (
	"errors"
	"io"
	"net/mail"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/mimepart"
)

var (
	plain7  = Peer{}
	plain8  = Peer{EightBitMIME: true}
	modern  = Peer{EightBitMIME: true, SMTPUTF8: true}
	tooLong = strings.Repeat("x", maxLine+1)
)

const (
	mixed  = "Content-Type: multipart/mixed; boundary=b\n\n"
	signed = "Content-Type: multipart/signed; boundary=s\n\n--s\n\né\n--s\n\nsignature\n--s--\n"
)

// message makes line ends CRLF, and then puts a bare CR for ␍ and a bare LF for ␊.
func message(t testing.TB, text string) *envelope.Message {
	t.Helper()
	msg := mailtest.Message(t, text)
	data, err := msg.Body.Bytes()
	mailtest.Must(t, err)
	msg.Body = envelope.NewBody([]byte(strings.NewReplacer("␍", "\r", "␊", "\n").Replace(string(data))))
	return msg
}

// checkFits judges a result without the package's own survey.
func checkFits(t testing.TB, result Result, peer Peer) {
	t.Helper()
	for line := range strings.SplitSeq(mailtest.Text(t, result.Message), "\r\n") {
		if len(line) > maxLine || strings.ContainsAny(line, "\r\n\x00") || peer == plain7 && !charset.IsASCII(line) {
			t.Fatalf("%+v cannot take the line %.80q", peer, line)
		}
	}
	if again, err := Fit(result.Message, peer); err != nil || again.Message != result.Message {
		t.Fatalf("a second conversion: %q, %v", again.Note, err)
	}
}

func mustFit(t testing.TB, msg *envelope.Message, peer Peer) Result {
	t.Helper()
	result, err := Fit(msg, peer)
	mailtest.Must(t, err)
	checkFits(t, result, peer)
	return result
}

func TestWhatFitsIsUntouched(t *testing.T) {
	for _, test := range []struct {
		message     string
		peer, needs Peer
	}{
		{"A: " + tooLong[4:] + "\n\n" + tooLong[1:] + "\n" + tooLong[1:], plain7, plain7},
		{"Content-Transfer-Encoding: binary\n\ntext\n", plain7, plain7},
		{"A: b\n\né", modern, plain8},
		{"To: Ren\xe9 <a@example.net>\n\n", plain8, plain8},
		{"To: Ren\xe9 <a@example.net>\n\n", modern, plain8},
		{"To: é@example.net\n\n", modern, modern},
		{mixed + "--b\nContent-Type: a/b; name=é\n\n--b--\n", modern, modern},
		{mixed + "--b\nContent-Type: message/rfc822\n\nTo: é@example.net\n\n--b--\n", plain8, plain8},
		{signed, plain8, plain8},
	} {
		msg := message(t, test.message)
		if result := mustFit(t, msg, test.peer); result != (Result{Message: msg, Needs: test.needs}) {
			t.Errorf("%.60q: got %+v", test.message, result)
		}
	}
}

var conversions = []struct {
	name          string
	peer          Peer
	message, want string
}{
	{"8-bit text", plain7, "A: b\n\ncafé au lait\n",
		"A: b\nMIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: quoted-printable\n\ncaf=C3=A9 au lait\n"},
	{"unknown charset", plain7, "MIME-Version: 1.0\n\n\xe9\n",
		"MIME-Version: 1.0\nContent-Type: text/plain; charset=unknown-8bit\nContent-Transfer-Encoding: quoted-printable\n\n=E9\n"},
	{"bare line ends", modern, "A: b\n\na␊.␊b␍c␍␍␊", "A: b\n\na\n.\nb\nc\n"},
	{"binary without a line end", modern, "MIME-Version: 1.0\nContent-Type: a/b\nContent-Transfer-Encoding: binary\n\nabc",
		"MIME-Version: 1.0\nContent-Type: a/b\nContent-Transfer-Encoding: base64\n\nYWJj\n"},
	{"one part of several", modern,
		"Content-Transfer-Encoding: binary\n" + mixed + "--b␊a:  1␊␊é␊--b␊Content-Transfer-Encoding: binary␊␊␊␍x␊--b--␊",
		"Content-Transfer-Encoding: 8bit\n" + mixed + "--b\na:  1\n\né\n--b\nContent-Transfer-Encoding: base64\n\nCg14\n\n--b--\n"},
	{"undeclared binary", modern, mixed + "--b\n\n\x00␊x\n--b--\n", mixed + "--b\nContent-Transfer-Encoding: base64\n\nAAp4\n\n--b--\n"},
	{"unwrapped base64", modern, "Content-Transfer-Encoding: BASE64\n\n" + strings.Repeat("QUJD", 19*14),
		"Content-Transfer-Encoding: BASE64\n\n" + strings.Repeat(strings.Repeat("QUJD", 19)+"\n", 14)},
	{"8-bit in quoted-printable", plain7, "Content-Transfer-Encoding: quoted-printable\n\né=3D\n", "Content-Transfer-Encoding: quoted-printable\n\n=C3=A9=3D\n"},
	{"margins", plain7, mixed + "é\n--b\n\nx\n--b--\né\n", mixed + "=C3=A9\n--b\n\nx\n--b--\n=C3=A9\n"},
	{"part's file name", plain8, mixed + "--b\nContent-Type: a/b; name=\"é.txt\"; x=y\n\né\n--b--\n",
		mixed + "--b\nContent-Type: a/b; name*=utf-8''%C3%A9.txt; x=y\n\né\n--b--\n"},
	{"attached message", plain7, "Content-Type: message/rfc822\n\nSubject: é\n\nx\n", "Content-Type: message/rfc822\n\nSubject: =?utf-8?b?w6k=?=\n\nx\n"},
	{"attached message with no ASCII form", plain7, mixed + "--b\nContent-Type: message/rfc822\n\nTo: é@b\n\nx\n--b--\n",
		mixed + "--b\nContent-Type: message/global\nContent-Transfer-Encoding: base64\n\nVG86IMOpQGINCg0KeA==\n\n--b--\n"},

	{"subject", plain8, "a:b\nSubject: =?utf-8?q?a?= é\n\né", "a:b\nSubject: =?utf-8?b?YSDDqQ==?=\n\né"},
	{"legacy bytes", plain7, "Subject: \xc4\xc1\nTo: \xc4@b\nContent-Type: text/plain; charset=koi8-r\n\n",
		"Subject: =?utf-8?b?0LTQsA==?=\nTo: %D0%B4@b\nContent-Type: text/plain; charset=koi8-r\n\n"},
	{"identifier", plain8, "References: <é@b> (é)\n\n", "References: <%C3%A9@b> (=?utf-8?b?w6k=?=)\n\n"},
	{"stray byte in a label", plain7, "Content-Transfer-Encoding: base64\x8b\n\n", "Content-Transfer-Encoding: base64\n\n"},
	{"NUL in a field", modern, "A: b\x00c\n\n", "A: b c\n\n"},
	{"long field", modern, "A:b\n\tc " + tooLong[2:] + "\n\n", "A:b\n\tc\n " + tooLong[2:] + "\n\n"},
}

func TestConversions(t *testing.T) {
	for _, test := range conversions {
		t.Run(test.name, func(t *testing.T) {
			result := mustFit(t, message(t, test.message), test.peer)
			if got := strings.ReplaceAll(mailtest.Text(t, result.Message), "\r\n", "\n"); got != test.want || result.Note == "" {
				t.Errorf("got  %q\nwant %q\nnote %q", got, test.want, result.Note)
			}
		})
	}
}

func TestAddressFields(t *testing.T) {
	result := mustFit(t, message(t, `To: "Müller, \"J\"" <j@bücher.example>, Équipe: a@example.net (é), Ann <b@example.net>;`+"\n\n"), plain8)
	list, err := mail.ParseAddressList(result.Message.Header.Get("To"))
	mailtest.Must(t, err)
	want := []mail.Address{{Name: `Müller, "J"`, Address: "j@xn--bcher-kva.example"}, {Name: "é", Address: "a@example.net"}, {Name: "Ann", Address: "b@example.net"}}
	if !slices.EqualFunc(list, want, func(a *mail.Address, b mail.Address) bool { return *a == b }) {
		t.Errorf("got %s", result.Message.Header.Get("To"))
	}
}

func TestFieldsWithNowhereToFold(t *testing.T) {
	const count = 200
	msg := message(t, "Subject: "+tooLong+"\nTo: "+strings.Repeat("a@example.net,", count)+"\nReferences: "+strings.Repeat("<a@example>", count)+
		"\nContent-Type: a/b;name="+tooLong+"\nFace: "+tooLong+"\nA: b"+strings.Repeat(" ", 2*maxLine)+"c\n\n")
	root, err := mimepart.Parse(mustFit(t, msg, modern).Message)
	mailtest.Must(t, err)
	h := root.Header
	if h.Text("Subject") != tooLong || root.Filename() != tooLong || strings.ReplaceAll(h.Get("Face"), " ", "") != tooLong ||
		len(h.Addresses("To")) != count || strings.Count(h.Get("References"), "<a@example>") != count {
		t.Errorf("a value changed:\n%s", h.String())
	}
}

func TestRefusals(t *testing.T) {
	for _, test := range []struct {
		message string
		peer    Peer
		want    envelope.EnhancedCode
	}{
		{signed, plain7, "5.6.3"},
		{strings.Replace(signed, "é", tooLong, 1), modern, "5.6.3"},
		{mixed + "é", plain7, "5.6.3"},
		{"Content-Transfer-Encoding: x-other\n\né", plain7, "5.6.3"},
		{"From: é@example.com\n\n", plain8, "5.6.7"},
	} {
		_, err := Fit(message(t, test.message), test.peer)
		if status, ok := errors.AsType[*envelope.Status](err); !ok || !status.Permanent() || status.Enhanced != test.want {
			t.Errorf("%.60q: got %v", test.message, err)
		}
	}
}

func TestSignedPartBesideAConvertedOne(t *testing.T) {
	inner := strings.Replace(signed, "é", "text ", 1)
	result := mustFit(t, message(t, "DKIM-Signature: v=1\n"+mixed+"--b\n"+inner+"--b\n\né\n--b--\n"), plain7)
	if !strings.Contains(mailtest.Text(t, result.Message), strings.ReplaceAll(inner, "\n", "\r\n")) || !strings.Contains(result.Note, "DKIM") {
		t.Errorf("note %q on %q", result.Note, mailtest.Text(t, result.Message))
	}
}

func TestUnreadableBodyIsNoRefusal(t *testing.T) {
	if _, err := Fit(&envelope.Message{Body: envelope.NewBodyAt(strings.NewReader("x"), 2)}, modern); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func TestConvertedContentIsNotKept(t *testing.T) {
	msg := message(t, "Content-Type: a/b\n\n")
	msg.Body = envelope.JoinBodies(slices.Repeat([]envelope.Body{envelope.NewBody(make([]byte, 64<<10))}, 128)...)
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	result, err := Fit(msg, modern)
	mailtest.Must(t, err)
	runtime.GC()
	runtime.ReadMemStats(&after)
	if held := int64(after.HeapAlloc) - int64(before.HeapAlloc); held > 1<<20 || result.Message.Size() < msg.Size()*4/3 {
		t.Errorf("a result of %d bytes holds %d", result.Message.Size(), held)
	}
}

// contents returns the decoded leaves, or nil if the structure is in doubt.
func contents(t *testing.T, msg *envelope.Message) []string {
	t.Helper()
	root, err := mimepart.Parse(msg)
	mailtest.Must(t, err)
	if root.Check() != nil {
		return nil
	}
	var leaves []string
	for part := range root.All() {
		if len(part.Parts) == 0 {
			data, err := io.ReadAll(part.Open())
			mailtest.Must(t, err)
			leaves = append(leaves, string(data))
		}
	}
	return leaves
}

// FuzzFit checks that a message either fits with its content intact, or is refused.
func FuzzFit(f *testing.F) {
	for _, test := range conversions {
		f.Add(mailtest.Text(f, message(f, test.message)))
	}
	f.Add("To: \"é\" <a@é.example>, é: b@c (é);\r\n\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		head, body, _ := strings.Cut(strings.ReplaceAll(text, "~", tooLong), "\r\n\r\n")
		header, err := envelope.ParseHeader(head + "\r\n")
		if err != nil {
			return
		}
		msg := &envelope.Message{Header: header, Body: envelope.NewBody([]byte(body))}
		for _, peer := range []Peer{plain7, plain8, modern} {
			result, err := Fit(msg, peer)
			if _, refused := errors.AsType[*envelope.Status](err); refused {
				continue
			}
			mailtest.Must(t, err)
			checkFits(t, result, peer)
			if want := contents(t, msg); want != nil && !strings.Contains(result.Note, "line ends") {
				if got := contents(t, result.Message); !slices.Equal(got, want) {
					t.Fatalf("%+v: the content went from %.200q to %.200q", peer, want, got)
				}
			}
		}
	})
}
