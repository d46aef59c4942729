package mimepart

import (
	"strings"
	"testing"
)

func TestSplice(t *testing.T) {
	const body = "pre\n--b \nA:  1\n\none\n--b\nB: 2\n--b\nC: 3\n\nthree\n--b--\npost"
	root := parseText(t, mixed+body)
	for _, test := range []struct {
		part     int
		edit     Edit
		old, new string
	}{
		{0, Edit{}, "", ""},
		{0, Edit{Body: new(bodyOf("1"))}, "one", "1"},
		{0, Edit{Header: new(headerOf(t, "D: 4\n"))}, "A:  1", "D: 4"},
		{1, Edit{Body: new(bodyOf("two"))}, "B: 2", "B: 2\n\ntwo"},
		{0, Edit{Remove: true}, "--b \nA:  1\n\none\n", ""},
		{2, Edit{Remove: true}, "--b\nC: 3\n\nthree\n", ""},
	} {
		msg, err := root.Splice(map[*Part]Edit{root.Parts[test.part]: test.edit})
		if err != nil {
			t.Fatal(err)
		}
		if got, want := readAll(t, msg.Raw().Open()), crlf(mixed+strings.Replace(body, test.old, test.new, 1)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestSpliceInsideEncodedMessage(t *testing.T) {
	root := parseText(t, encodedMessage(mixed+"--b\n\none\n--b\n\ntwo\n--b--\n"))
	msg, err := root.Splice(map[*Part]Edit{root.Parts[0].Parts[1]: {Body: new(bodyOf("2"))}})
	if err != nil {
		t.Fatal(err)
	}
	if root, err = Parse(msg); err != nil || outline(t, root) != `global(mixed(plain"one" plain"2"))` {
		t.Errorf("got %s, %v", outline(t, root), err)
	}
}

func TestSpliceKeepsTheStructure(t *testing.T) {
	root := parseText(t, mixed+"--b\n\none\n--b--\n")
	for name, edits := range map[string]map[*Part]Edit{
		"delimiter in content": {root.Parts[0]: {Body: new(bodyOf("x\r\n--b\r\nA: b"))}},
		"last member removed":  {root.Parts[0]: {Remove: true}},
		"root removed":         {root: {Remove: true}},
	} {
		if _, err := root.Splice(edits); err == nil {
			t.Errorf("%s: no error", name)
		}
	}
}

func TestSealed(t *testing.T) {
	root := parseText(t, "Content-Type: multipart/signed; boundary=s\n\n--s\n"+mixed+"--b\n\none\n--b--\n--s--\n")
	if root.Sealed() || !root.Parts[0].Parts[0].Sealed() {
		t.Error("only what lies inside the multipart is sealed")
	}
}
