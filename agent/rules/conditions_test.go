package rules_test

import (
	"archive/zip"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"net/netip"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/queue"
)

var stamp = then{SetHeader: map[string]string{"X-Hit": "yes"}}

func attach(name, content string) string {
	return multipart("mixed", "\nSee the file.", "Content-Type: application/octet-stream; name=\""+name+
		"\"\nContent-Transfer-Encoding: base64\n\n"+base64.StdEncoding.EncodeToString([]byte(content)))
}

// zipped returns a zip file of names and contents in turn.
func zipped(t testing.TB, files ...string) string {
	var out strings.Builder
	w := zip.NewWriter(&out)
	for ; len(files) > 0; files = files[2:] {
		f, err := w.Create(files[0])
		mailtest.Must(t, err)
		_, err = io.WriteString(f, files[1])
		mailtest.Must(t, err)
	}
	mailtest.Must(t, w.Close())
	return out.String()
}

func TestEachConditionAndItsException(t *testing.T) {
	directory, err := agent.NewStaticDirectory(
		agent.Entry{Address: "ann@example.com"},
		agent.Entry{Address: "bob@example.com", Aliases: addresses{"robert@example.com"}},
		agent.Entry{Address: "sales@example.com", Members: addresses{"ann@example.com"}},
		agent.Entry{Address: "legal@example.com", Members: addresses{"bob@example.com"}})
	mailtest.Must(t, err)
	message := "From: Ann <Ann@example.com>\nTo: robert@example.com\nCc: cy@example.net\nSubject: =?utf-8?q?Caf=C3=A9_plan?=\n" +
		"X-Tag: one\nX-Tag: two\nX-Priority: 1 (Highest)\nX-MS-Exchange-Organization-SCL: 5\n" + attach("plan.csv", "id,4111-1111")
	is := func(met bool) []rules.Condition {
		return []rules.Condition{func(context.Context, *agent.Mail) (bool, error) { return met, nil }}
	}
	named := func(local string) []rules.RecipientCondition {
		return []rules.RecipientCondition{func(_ context.Context, _ *agent.Mail, r envelope.Recipient) (bool, error) {
			return r.Address.Local() == local, nil
		}}
	}
	tag := func(value string) map[string][]string { return map[string][]string{"x-tag": {value}} }
	for name, pair := range map[string][2]when{ // one that is met, and one that is not
		"from":            {{From: addresses{"x@example.com", "ann@EXAMPLE.com"}}, {From: addresses{"bounce@mail.example.com"}}},
		"from group":      {{FromMemberOf: addresses{"sales@example.com"}}, {FromMemberOf: addresses{"legal@example.com"}}},
		"from scope":      {{FromScope: rules.Internal}, {FromScope: rules.External}},
		"sender domain":   {{SenderDomainIs: words{"*.com"}}, {SenderDomainIs: words{"com", "*.ample.com"}}},
		"from words":      {{FromAddressContainsWords: words{"ann"}}, {FromAddressContainsWords: words{"an"}}},
		"from pattern":    {{FromAddressMatchesPatterns: words{"^ann@"}}, {FromAddressMatchesPatterns: words{"^nn@"}}},
		"network":         {{SenderIPRanges: words{"192.0.2.0/24"}}, {SenderIPRanges: words{"192.0.3.0/24", "::/0"}}},
		"range":           {{SenderIPRanges: words{"192.0.2.1-192.0.2.7"}}, {SenderIPRanges: words{"192.0.2.8"}}},
		"to":              {{SentTo: addresses{"bob@example.com"}}, {SentTo: addresses{"cy@example.net"}}},
		"to alias":        {{SentTo: addresses{"robert@example.com"}}, {SentTo: addresses{"legal@example.com"}}},
		"to group":        {{SentToMemberOf: addresses{"legal@example.com"}}, {SentToMemberOf: addresses{"sales@example.com"}}},
		"to scope":        {{SentToScope: rules.Internal}, {SentToScope: rules.External}},
		"to domain":       {{RecipientDomainIs: words{"Example.com"}}, {RecipientDomainIs: words{"example.net"}}},
		"to words":        {{RecipientAddressContainsWords: words{"@example.com"}}, {RecipientAddressContainsWords: words{"exam"}}},
		"to pattern":      {{RecipientAddressMatchesPatterns: words{`^b.b@`}}, {RecipientAddressMatchesPatterns: words{`\.net$`}}},
		"any words":       {{AnyOfRecipientAddressContainsWords: words{"bob"}}, {AnyOfRecipientAddressContainsWords: words{"cy"}}},
		"any pattern":     {{AnyOfRecipientAddressMatchesPatterns: words{`com$`}}, {AnyOfRecipientAddressMatchesPatterns: words{`net$`}}},
		"To":              {{AnyOfToHeader: addresses{"robert@example.com"}}, {AnyOfToHeader: addresses{"cy@example.net"}}},
		"Cc":              {{AnyOfCcHeader: addresses{"cy@example.net"}}, {AnyOfCcHeader: addresses{"robert@example.com"}}},
		"To or Cc":        {{AnyOfToCcHeader: addresses{"cy@example.net"}}, {AnyOfToCcHeader: addresses{"ann@example.com"}}},
		"subject words":   {{SubjectContainsWords: words{"CAFÉ"}}, {SubjectContainsWords: words{"caf", "file"}}},
		"subject pattern": {{SubjectMatchesPatterns: words{`É pl.n$`}}, {SubjectMatchesPatterns: words{`(?-i)PLAN`}}},
		"body words":      {{SubjectOrBodyContainsWords: words{"the file"}}, {SubjectOrBodyContainsWords: words{"4111"}}},
		"body pattern":    {{SubjectOrBodyMatchesPatterns: words{`pl[a-c]n`}}, {SubjectOrBodyMatchesPatterns: words{`\d{4}`}}},
		"header words":    {{HeaderContainsWords: tag("two")}, {HeaderContainsWords: tag("three")}},
		"header pattern":  {{HeaderMatchesPatterns: tag("^t.o$")}, {HeaderMatchesPatterns: tag("one.*two")}},
		"file words":      {{AttachmentContainsWords: words{"4111"}}, {AttachmentContainsWords: words{"file"}}},
		"file pattern":    {{AttachmentMatchesPatterns: words{`\d{4}-\d{4}`}}, {AttachmentMatchesPatterns: words{`\d{5}`}}},
		"file name":       {{AttachmentNameMatchesPatterns: words{`\.CSV$`}}, {AttachmentNameMatchesPatterns: words{`\.exe$`}}},
		"file size":       {{AttachmentSizeOver: 12}, {AttachmentSizeOver: 13}},
		"size":            {{MessageSizeOver: 300}, {MessageSizeOver: 3000}},
		"SCL":             {{SCLOver: new(5)}, {SCLOver: new(6)}},
		"importance":      {{WithImportance: rules.ImportanceHigh}, {WithImportance: rules.ImportanceNormal}},
		"custom":          {{Custom: is(true)}, {Custom: is(false)}},
		"custom each":     {{CustomRecipient: named("bob")}, {CustomRecipient: named("eve")}},
	} {
		t.Run(name, func(t *testing.T) {
			g := gatewayWith(t, rules.Config{Rules: []rules.Rule{
				{Name: "met", When: pair[0], Then: stamp},
				{Name: "not met", When: pair[1], Then: stamp},
				{Name: "excepted", Unless: pair[0], Then: stamp},
				{Name: "not excepted", Unless: pair[1], Then: stamp},
			}}, agent.Config{Directory: directory})
			env := mailtest.Envelope("bounce@mail.example.com", "robert@example.com")
			env.Origin.IP = netip.MustParseAddr("::ffff:192.0.2.7")
			g.Send(env, mailtest.Message(t, message))
			agenttest.Contains(t, g.Decisions(), `rule "met"`, `rule "not excepted"`)
			agenttest.Lacks(t, g.Decisions(), `rule "not met"`, `rule "excepted"`)
		})
	}
}

func TestConditionsAreAllNeededAndOneExceptionIsEnough(t *testing.T) {
	half := when{SubjectContainsWords: words{"hello"}, From: addresses{"eve@example.net"}}
	g := gateway(t, rules.Rule{Name: "and", When: half, Then: stamp}, rules.Rule{Name: "or", Unless: half, Then: stamp})
	agenttest.Lacks(t, send(t, g, head+hello).To(t, "bob@example.com").Text, "X-Hit")
}

func TestSenderIn(t *testing.T) {
	for in, want := range map[rules.SenderLocation]bool{"": false, rules.InEnvelope: true, rules.InHeaderOrEnvelope: true} {
		g := gateway(t, rules.Rule{Name: "r", SenderIn: in, When: when{From: addresses{"ann@example.com"}}, Then: stamp})
		if got := send(t, g, "From: eve@example.net\n"+hello)[0].Message.Header.Has("X-Hit"); got != want {
			t.Errorf("%q: matched is %v", in, got)
		}
		agenttest.Contains(t, send(t, g, hello)[0].Text, "X-Hit") // with no From, the envelope counts
	}
}

func TestMatchingSeesWhatAReaderSees(t *testing.T) {
	const html = "Content-Type: text/html\n\n"
	secret := words{"top secret", "тайна", "機密"}
	docx := zipped(t, "[Content_Types].xml", "<Types/>", "xl/printerSettings/p.bin", "\x00\x01",
		"word/document.xml", "<w:p><w:r><w:t>top sec</w:t></w:r><w:r><w:t>ret</w:t></w:r></w:p><w:p><w:t>next</w:t></w:p>")
	for name, c := range map[string]struct {
		text       string
		body, file bool
	}{
		"line break":       {text: "\nTOP \n  secret!\n", body: true},
		"longer word":      {text: "\ntop secretary, stop secret\n"},
		"base64":           {text: "Content-Transfer-Encoding: base64\n\ndG9wIHNlY3JldA==\n", body: true},
		"quoted-printable": {text: "Content-Transfer-Encoding: quoted-printable\n\ntop se=\ncret\n", body: true},
		"koi8-r":           {text: "Content-Type: text/plain; charset=koi8-r\n\n\xf4\xe1\xea\xee\xe1\n", body: true},
		"iso-2022-jp":      {text: "Content-Type: text/plain; charset=iso-2022-jp\n\n\x1b$B$3$l$O5!L)$G$9\x1b(B\n", body: true},
		"invisible":        {text: "\ntop\u00a0sec\u200bret\n", body: true},
		"flowed":           {text: "Content-Type: text/plain; format=flowed; delsp=yes\n\ntop sec \nret\n", body: true},
		"named body":       {text: "Content-Type: text/plain; name=a.txt\n\ntop secret\n", body: true, file: true},
		"tags":             {text: html + "t<b title='>'>o</b>p&nbsp;s<!-- x -->&#101;cret", body: true},
		"cells":            {text: html + "<td>a</td><td>top secret</td><td>b</td>", body: true},
		"for Outlook":      {text: html + "<!--[if mso]><p>top secret</p><![endif]-->", body: true},
		"link":             {text: html + `<a href="https://example.net/тайна">here</a>`, body: true},
		"markup only":      {text: html + `<style>top secret</style><p class="top secret">x</p><!-- top secret -->`},
		"alternative":      {text: multipart("alternative", "\nharmless", html+"top secret"), body: true},
		"attached message": {text: multipart("mixed", "\nhi", "Content-Type: message/rfc822\n\nSubject: s\n\ntop secret"), file: true},
		"UTF-16 file":      {text: attach("a.txt", mailtest.UTF16("top secret")), file: true},
		"zip":              {text: attach("a.dat", zipped(t, "a.txt", "top secret")), file: true},
		"document":         {text: attach("a.docx", docx), file: true},
		"document in zip":  {text: attach("a.zip", zipped(t, "a.docx", docx)), file: true},
		"picture":          {text: attach("a.png", "\x89PNG\r\n\x1a\n\x00top secret")},
	} {
		t.Run(name, func(t *testing.T) {
			g := gateway(t,
				rules.Rule{Name: "body", When: when{SubjectOrBodyContainsWords: secret}, Then: stamp},
				rules.Rule{Name: "file", When: when{AttachmentContainsWords: secret}, Then: stamp})
			send(t, g, head+c.text)
			got := g.Decisions()
			if strings.Contains(got, `apply rule "body"`) != c.body || strings.Contains(got, `apply rule "file"`) != c.file || strings.Contains(got, "skip") {
				t.Errorf("want body %v and file %v, got %q", c.body, c.file, got)
			}
		})
	}
}

func TestUnreadableContentDoesNotPassABlockingRule(t *testing.T) {
	body, file := when{SubjectOrBodyContainsWords: words{"secret"}}, when{AttachmentContainsWords: words{"secret"}}
	for name, c := range map[string]struct {
		when when
		text string
	}{
		"too long":    {body, "\n" + strings.Repeat("padding\n", 200) + "secret\n"},
		"S/MIME":      {body, "Content-Type: application/pkcs7-mime; smime-type=enveloped-data\n\nAAAA\n"},
		"PGP":         {body, "\n-----BEGIN PGP MESSAGE-----\n"},
		"no boundary": {body, "Content-Type: multipart/mixed\n\nsecret\n"},
		"encoding":    {body, "Content-Transfer-Encoding: x-uuencode\n\nbegin\n"},
		"UTF-7":       {body, "Content-Type: text/plain; charset=utf-7\n\n+AHM-ecret\n"},
		"hidden name": {when{AttachmentNameMatchesPatterns: words{"exe"}}, "Content-Type: message/partial\n\nx\n"},
		"PDF":         {file, attach("a.pdf", "%PDF-1.7")},
		"broken zip":  {file, attach("a.zip", "PK\x03\x04\x00")},
		"zip bomb":    {file, attach("a.zip", zipped(t, "a.txt", strings.Repeat("a", 1<<20)))},
		"deep zip":    {file, attach("a.zip", zipped(t, "b.zip", zipped(t, "c.zip", zipped(t, "a.txt", "secret"))))},
	} {
		t.Run(name, func(t *testing.T) {
			g := gatewayWith(t, rules.Config{MaxTextSize: 1000, Rules: []rules.Rule{{Name: "r", When: c.when, Then: then{Delete: true}}}}, agent.Config{})
			send(t, g, head+c.text).Expect(t, "")
			agenttest.Contains(t, g.Decisions(), `unreadable rule "r": quarantine, as `)
			g.Release().Expect(t, "bob@example.com")
		})
	}
}

func TestIfUnreadable(t *testing.T) {
	pdf, file := head+attach("a.pdf", "%PDF-1.7"), when{AttachmentContainsWords: words{"secret"}}
	reject := then{Reject: &rules.Rejection{}}
	send(t, gateway(t, rules.Rule{Name: "r", When: file, Then: reject, IfUnreadable: rules.UnreadableMatch}), pdf).Expect(t, "ann@example.com")
	send(t, gateway(t, rules.Rule{Name: "r", When: file, Then: reject, IfUnreadable: rules.UnreadableIgnore}), pdf).Expect(t, "bob@example.com")
	send(t, gateway(t, rules.Rule{Name: "r", Unless: file, Then: reject}), pdf).Expect(t, "")
	agenttest.Lacks(t, send(t, gateway(t, rules.Rule{Name: "r", When: file, Then: stamp}), pdf)[0].Text, "X-Hit")
	agenttest.Contains(t, send(t, gateway(t, rules.Rule{Name: "r", Unless: file, Then: stamp}), pdf)[0].Text, "X-Hit")

	g := gateway(t, rules.Rule{Name: "r", When: file, Then: then{Protect: "internal"}})
	send(t, g, pdf).Expect(t, "")
	agenttest.Contains(t, g.Decisions(), "protect rule")
}

func TestExtractText(t *testing.T) {
	g := gatewayWith(t, rules.Config{
		Rules: []rules.Rule{{Name: "r", When: when{AttachmentContainsWords: words{"secret"}}, Then: then{Delete: true}}},
		ExtractText: func(_ context.Context, name string, content envelope.Body) (string, error) {
			if name == "locked.pdf" {
				return "", errors.New("it has a password")
			}
			data, err := content.Bytes()
			return string(data), err
		},
	}, agent.Config{})
	send(t, g, head+attach("a.pdf", "%PDF- harmless")).Expect(t, "bob@example.com")
	send(t, g, head+attach("a.pdf", "%PDF- secret")).Expect(t, "")
	send(t, g, head+attach("locked.pdf", "%PDF-")).Expect(t, "")
	if held := g.Count(queue.StateQuarantined); held != 1 {
		t.Errorf("%d are held, want the locked one", held)
	}
}

func TestConditionsReadTheViewOfEncryptedMail(t *testing.T) {
	open := agent.New("open", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
		m.SetView(mailtest.Message(t, head+"\nsecret\n"))
		return nil
	}})
	g := gatewayWith(t, rules.Config{Rules: []rules.Rule{{
		Name: "r", When: when{SubjectOrBodyContainsWords: words{"secret"}}, Then: then{Disclaimer: &rules.Disclaimer{Text: "Take care"}},
	}}}, agent.Config{Agents: []agent.Agent{open}})
	got := send(t, g, head+"Content-Type: application/pkcs7-mime\n\nAAAA\n").To(t, "bob@example.com").Text
	agenttest.Contains(t, got, "Take care", "AAAA")
	agenttest.Lacks(t, got, "secret")
}
