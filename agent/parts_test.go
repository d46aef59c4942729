package agent_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const mixed = `Subject:   odd  spacing
Content-Type: multipart/mixed; boundary=b

preamble
--b
Content-Type: text/plain; charset=iso-8859-1; format=flowed
Content-Transfer-Encoding: quoted-printable

caf=E9
--b
Content-Type: message/rfc822

Subject: inner
Content-Type: application/pdf; name="=?utf-8?q?r=C3=A9sum=C3=A9.pdf?="
Content-Transfer-Encoding: base64

JVBERg==
--b
Content-Type: multipart/mixed

no boundary
--b--
epilogue
`

func parts(t *testing.T, msg *envelope.Message) []*agent.Part {
	root, err := agent.Parts(msg)
	mailtest.Must(t, err)
	return slices.Collect(root.All())
}

func text(t *testing.T, p *agent.Part) string {
	data, err := io.ReadAll(p.OpenText())
	mailtest.Must(t, err)
	return string(data)
}

func TestReadingParts(t *testing.T) {
	all := parts(t, mailtest.Message(t, mixed))
	var list []string
	for _, p := range all {
		list = append(list, fmt.Sprintf("%s %q %t %t", p.MediaType(), p.Filename(), p.IsAttachment(), p.Err() != nil))
	}
	equal(t, list, []string{
		`multipart/mixed "" false false`, `text/plain "" false false`, `message/rfc822 "" true false`,
		`application/pdf "résumé.pdf" true false`, `multipart/mixed "" false true`,
	})
	equal(t, text(t, all[1])+all[1].Param("Format"), "caféflowed")
	content, err := all[3].Content()
	mailtest.Must(t, err)
	equal(t, content.Size(), 4)
	equal(t, all[3].Parent() == all[2] && all[2].Children()[0] == all[3] && all[0].Parent() == nil, true)
	contains(t, mailtest.Text(t, all[3].Message()), "base64\r\n\r\nJVBERg==")
	contains(t, all[1].SetText("x"), "only inside EditParts")
}

func TestEditsLeaveOtherBytesAlone(t *testing.T) {
	const newText = "Привет\r\n--b\r\nend"
	for name, c := range map[string]struct {
		edit     func(all []*agent.Part) error
		from, to string // the stretch that may change
		check    func(all []*agent.Part) bool
	}{
		"text": {func(all []*agent.Part) error { return all[1].SetText(strings.ReplaceAll(newText, "\r", "")) }, "iso-8859-1", "caf=E9",
			func(all []*agent.Part) bool { return text(t, all[1]) == newText && all[1].Param("format") == "flowed" }},
		"content": {func(all []*agent.Part) error { return all[3].SetContent(envelope.NewBody([]byte("\x00\n"))) }, "JVBERg==", "JVBERg==",
			func(all []*agent.Part) bool {
				return text(t, all[3]) == "\x00\n" && all[3].Filename() == "résumé.pdf"
			}},
		"replace": {func(all []*agent.Part) error {
			return all[2].Replace("text/plain", "é\r\n.txt", envelope.NewBody([]byte("gone")))
		}, "message/rfc822", "JVBERg==",
			func(all []*agent.Part) bool { return text(t, all[2]) == "gone" && all[2].Filename() == "é\r\n.txt" }},
		"remove": {func(all []*agent.Part) error { return all[2].Remove() }, "message/rfc822", "JVBERg==",
			func(all []*agent.Part) bool { return len(all) == 3 }},
		"header": {func(all []*agent.Part) error {
			header := all[3].Header()
			return errors.Join(header.Set("Subject", "new"), all[3].SetHeader(header))
		}, "inner", "inner", func(all []*agent.Part) bool { return all[3].Header().Get("Subject") == "new" }},
	} {
		t.Run(name, func(t *testing.T) {
			msg := mailtest.Message(t, mixed)
			before := mailtest.Text(t, msg)
			mailtest.Must(t, agent.EditParts(msg, func(root *agent.Part) error { return c.edit(slices.Collect(root.All())) }))
			after := mailtest.Text(t, msg)
			head, _, _ := strings.Cut(before, c.from)
			_, tail, _ := strings.Cut(before, c.to)
			if name == "content" {
				head, _, _ = strings.Cut(head, "\r\nContent-Transfer-Encoding: base64")
			}
			if !strings.HasPrefix(after, head) || !strings.HasSuffix(after, tail) || !c.check(parts(t, msg)) {
				t.Errorf("the message became:\n%s", after)
			}
		})
	}
}

func TestEditingAPlainMessageMakesItMIME(t *testing.T) {
	msg := hello(t)
	mailtest.Must(t, agent.EditParts(msg, func(root *agent.Part) error { return root.SetText("né\n") }))
	equal(t, mailtest.Text(t, msg), "Subject: hello\r\nContent-Type: text/plain; charset=utf-8\r\nMIME-Version: 1.0\r\n"+
		"Content-Transfer-Encoding: quoted-printable\r\n\r\nn=C3=A9\r\n")
}

func TestAFailedEditChangesNothing(t *testing.T) {
	for _, bad := range []func(all []*agent.Part) error{
		func(all []*agent.Part) error { return all[3].SetText("not a text part") },
		func(all []*agent.Part) error { return all[3].Replace("text/plain\r\nBcc: x", "", envelope.Body{}) },
		func(all []*agent.Part) error { return all[3].Replace("plain", "", envelope.Body{}) },
		func(all []*agent.Part) error { return all[0].Remove() },
		func(all []*agent.Part) error { return all[2].SetContent(envelope.NewBody([]byte("\r\n--b--\r\n"))) },
	} {
		msg := mailtest.Message(t, mixed)
		err := agent.EditParts(msg, func(root *agent.Part) error {
			all := slices.Collect(root.All())
			return errors.Join(all[1].SetText("fine"), bad(all))
		})
		equal(t, err != nil, true)
		equal(t, msg, mailtest.Message(t, mixed))
	}
}

func TestSevenBit(t *testing.T) {
	plain := hello(t)
	got, err := agent.SevenBit(plain)
	equal(t, got == plain && err == nil, true)

	got, err = agent.SevenBit(mailtest.Message(t, "Subject: né\nMIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\n\nné\n"))
	mailtest.Must(t, err)
	lacks(t, mailtest.Text(t, got), "é")
	equal(t, got.Header.Text("Subject")+text(t, parts(t, got)[0]), "néné\r\n")

	_, err = agent.SevenBit(mailtest.Message(t, "From: né@example.com\n\n"))
	contains(t, err, "5.6.7")
}
