package rules_test

import (
	"io"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func withDisclaimer(t *testing.T, d rules.Disclaimer, text string) agenttest.Deliveries {
	t.Helper()
	return send(t, gateway(t, rules.Rule{Name: "r", Then: then{Disclaimer: &d}}), head+text)
}

// leaves returns the text of each part, with LF line ends and a bar between parts.
func leaves(t *testing.T, d agenttest.Delivery) string {
	t.Helper()
	root, err := agent.Parts(d.Message)
	mailtest.Must(t, err)
	var texts []string
	for part := range root.All() {
		if mailtest.Must(t, part.Err()); len(part.Children()) == 0 {
			text, _, err := part.Text(1 << 20)
			mailtest.Must(t, err)
			texts = append(texts, strings.ReplaceAll(text, "\r\n", "\n"))
		}
	}
	return strings.Join(texts, "|")
}

func TestDisclaimerFindsItsPlace(t *testing.T) {
	const html = "Content-Type: text/html\n\n"
	bottom, top := rules.Disclaimer{Text: "© <A&B>"}, rules.Disclaimer{HTML: "<b>Hi</b>", Prepend: true}
	const plain, markup = "\n\n© <A&B>\n", "<p>&#169; &lt;A&amp;B&gt;</p>\n"
	for name, c := range map[string]struct {
		d          rules.Disclaimer
		text, want string
	}{
		"plain":        {bottom, "\nText\n", "Text" + plain},
		"empty":        {bottom, "\n", plain},
		"koi8-r":       {bottom, "Content-Type: text/plain; charset=koi8-r\n\n\xf4\xe1\xea\xee\xe1\n", "ТАЙНА" + plain},
		"iso-2022-jp":  {bottom, "Content-Type: text/plain; charset=iso-2022-jp\n\n\x1b$B5!L)\x1b(B\n", "機密" + plain},
		"UTF-16":       {bottom, "Content-Type: text/plain; charset=utf-16\nContent-Transfer-Encoding: base64\n\n//5IAGkA\n", "Hi" + plain},
		"html":         {bottom, html + "<BODY>a</BODY></html><!-- </body> -->", "<BODY>a" + markup + "</BODY></html><!-- </body> -->"},
		"early end":    {bottom, html + "<body>a</body>b", "<body>a</body>b" + markup},
		"open comment": {bottom, html + "a<!-- b", "a" + markup + "<!-- b"},
		"meta": {
			bottom, "Content-Type: text/html; charset=iso-8859-1\n\n<meta charset=\"iso-8859-1\">caf\xe9",
			"<meta charset=\"utf-8\">café" + markup,
		},
		"alternatives, not attachments": {
			bottom, multipart("mixed", multipart("alternative", "\na", multipart("related", html+"b", "Content-Type: image/png\n\nc")), "Content-Type: text/plain; name=d\n\nd"),
			"a" + plain + "|b" + markup + "|c|d",
		},
		"top of plain":  {top, "\nText\n", "Hi\n\nText\n"},
		"top of html":   {top, html + "<!DOCTYPE html><html><head><title>t</title></head><!--<body>--><body x='>'>a", "<!DOCTYPE html><html><head><title>t</title></head><!--<body>--><body x='>'><b>Hi</b>\na"},
		"late body tag": {top, html + "a<body>b", "<b>Hi</b>\na<body>b"},
		"no text part":  {top, "Content-Type: image/png\n\nc\n", "Hi\n|<b>Hi</b>\n|c\n"},
	} {
		t.Run(name, func(t *testing.T) {
			if got := leaves(t, withDisclaimer(t, c.d, c.text)[0]); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
		})
	}
}

func TestDisclaimerKeepsBytesItCannotDecode(t *testing.T) {
	for _, label := range []string{"", "; charset=x-private", "; charset=utf-8"} {
		text := "Content-Type: text/plain" + label + "\n\n\xf4\xe1\n"
		root, err := agent.Parts(withDisclaimer(t, rules.Disclaimer{Text: "Note"}, text)[0].Message)
		mailtest.Must(t, err)
		if got, _ := io.ReadAll(root.Open()); string(got) != "\xf4\xe1\r\n\r\nNote\r\n" {
			t.Errorf("%q: got %q", label, got)
		}
		agenttest.Contains(t, withDisclaimer(t, rules.Disclaimer{Text: "©"}, text)[0].Text, "message/rfc822", text)
	}
}

func TestFallbacks(t *testing.T) {
	const private = "Bcc: cy@example.com\nX-MS-Exchange-Organization-SCL: 3\n"
	for name, text := range map[string]string{
		"signed":    multipart("signed", "\nText \t", "Content-Type: application/pkcs7-signature\n\nAAAA"),
		"encrypted": "Content-Type: application/pkcs7-mime\nContent-Transfer-Encoding: base64\n\nAAAA\n",
		"PGP":       "\n-----BEGIN PGP SIGNED MESSAGE-----\n",
		"malformed": "Content-Type: multipart/mixed\n\nText\n",
	} {
		t.Run(name, func(t *testing.T) {
			got := withDisclaimer(t, rules.Disclaimer{Text: "Note"}, private+text).To(t, "bob@example.com")
			agenttest.Contains(t, got.Text, "\n\nNote\n", "\n\n"+head+text+"\n--=_wrap_")
			agenttest.Lacks(t, got.Text, "Organization-SCL")

			got = withDisclaimer(t, rules.Disclaimer{Text: "Note", Fallback: rules.FallbackIgnore}, text).To(t, "bob@example.com")
			if got.Text != mailtest.CRLF(head+text) {
				t.Errorf("the message changed:\n%s", got.Text)
			}
			withDisclaimer(t, rules.Disclaimer{Text: "Note", Fallback: rules.FallbackReject}, text).Expect(t, "ann@example.com")
		})
	}
}
