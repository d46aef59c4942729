package filter_test

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const (
	notAllowed   = "550 5.7.1 The message has an attachment that is not allowed"
	notInspected = "550 5.7.1 The message has content that cannot be inspected"
)

// judge returns the reply to a message that has the given part.
func judge(t *testing.T, config filter.AttachmentConfig, part string) string {
	config.Action = filter.ActionReject
	r := newRig(t, must(filter.NewAttachment(config)))
	got := r.smtp(post{text: mixed(part)})
	t.Log(r.decisions)
	return got
}

func TestAttachmentNames(t *testing.T) {
	for want, names := range map[string][]string{
		notAllowed: {
			"a.exe", "A.EXE", "a.pdf.exe", ".exe", "a.exe.", "a.exe . .", "a.exe\u00a0", "a.exe/", `..\..\a.exe`, "/tmp/a.exe",
			"a\u202egnp.exe", "a\u202eexe.txt", "a.e\u200bxe", "a．ｅｘｅ", "a.exe\x00.txt", "a.exe\r\n.txt", "a.e\txe",
			"a.exe::$DATA", "a.exe:b.txt", "a%2Eexe", strings.Repeat("a.", 300) + "exe", "Secret.doc", `C:\x\secret.doc`, "c:secret.doc", "a.tar.lz4",
		},
		accepted: {"a.txt", "a.exe.txt", "exe", "a.exec", "a.exe/b.txt", "topsecret.doc", "example.com: notes.pdf", "a.lz4", "100%.pdf"},
	} {
		for _, name := range names {
			config := filter.AttachmentConfig{Names: []string{"secret.DOC", "*.tar.lz4"}, KeepDefaults: true}
			wantEqual(t, name, judge(t, config, attached(name, "x")), want)
			wantEqual(t, name+" in a zip", judge(t, config, attached("a.zip", zipped(strings.TrimSuffix(name, "/"), "x"))), want)
		}
	}
}

func TestAttachmentContents(t *testing.T) {
	harmless, bad := zipped("a.txt", "Hello"), zipped("a.exe", "x")
	inner := "Subject: a\nContent-Type: application/octet-stream; name=a.exe\n\nx"
	const bzipped = "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\x77\x4b\xb0\x14\x00\x00\x00\x00\x80\x00\x40\x20\x00\x21\x18\x46\x82\xee\x48\xa7\x0a\x12\x0e\xe9\x76\x02\x80"
	for want, parts := range map[string]map[string]string{
		notAllowed: {
			"second name":         "Content-Type: text/plain; name=a.exe\nContent-Disposition: attachment; filename=a.txt\n\nx",
			"unquoted name":       "Content-Type: text/plain; name=a b.exe\n\nx",
			"RFC 2231":            "Content-Disposition: inline; filename*0*=iso-8859-1''%E4.e; filename*1=xe\n\nx",
			"declared type":       "Content-Type: Application/X-MSDownload\n\nx",
			"renamed program":     attached("a.pdf", program),
			"program as text":     encoded("Content-Type: text/plain", program),
			"attached message":    "Content-Type: message/rfc822\n\n" + inner,
			"encoded message":     encoded("Content-Type: message/rfc822", inner),
			"message as a file":   attached("a.eml", inner),
			"message in a zip":    attached("a.zip", zipped("a.eml", inner)),
			"renamed zip":         attached("a.jpg", bad),
			"renamed in a zip":    attached("a.zip", zipped("a.txt", "Hello", "b.txt", program)),
			"nested zip":          attached("a.zip", nested(5, "a.exe", "x")),
			"in a document":       attached("a.docx", bad),
			"encrypted by name":   attached("a.zip", zippedWith(zip.FileHeader{Flags: 1}, "a.txt", "x", "a.exe", "x")),
			"local name":          attached("a.zip", strings.Replace(harmless, "a.txt", "a.exe", 1)),
			"Unicode path":        attached("a.zip", zippedWith(zip.FileHeader{Extra: []byte("up\x0a\x00\x01crc!a.exe")}, "a.txt", "x")),
			"tar in gzip":         attached("a.tgz", gzipped("", tarred("bin/a.exe", "x"))),
			"name inside gzip":    attached("a.gz", gzipped("a.exe", "x")),
			"name outside gzip":   attached("a.bat.gz", gzipped("", "x")),
			"name outside bzip2":  attached("a.bat.bz2", bzipped),
			"uuencoded name":      "\nSee:\nbegin 644 a.exe\n#0V%T\n`\nend",
			"uuencoded long name": "\nbegin 644 " + strings.Repeat("a", 8181) + ".exe\n#0V%T\n`\nend",
			"uuencoded program":   "\nbegin 644 a.txt\n#0V%T\n`\nend\nbegin 644 b.txt\n$35J0````\n`\nend",
		},
		notInspected: {
			"encrypted zip":    attached("a.zip", zippedWith(zip.FileHeader{Flags: 1}, "a.txt", "x")),
			"cut zip":          attached("a.zip", harmless[:len(harmless)-9]),
			"no zip":           attached("a.zip", "Hello"),
			"wrong checksum":   attached("a.zip", strings.Replace(zippedWith(zip.FileHeader{}, "a.txt", "Hello"), "Hello", "Jello", 1)),
			"two zips":         attached("a.zip", bad+harmless),
			"hidden by empty":  attached("a.zip", bad+zipped()),
			"zip after text":   attached("a.zip", "Hello"+harmless),
			"two tars":         attached("a.tar", tarred("a.txt", "x")+tarred("a.exe", "x")),
			"too deep":         attached("a.zip", nested(6, "a.txt", "x")),
			"rar":              attached("a.bin", "Rar!\x1a\x07\x00"),
			"7z in a zip":      attached("a.zip", zipped("a", "7z\xbc\xaf\x27\x1c")),
			"disc image":       attached("a.img", strings.Repeat("\x00", 0x8001)+"CD001"),
			"TNEF":             attached("winmail.dat", "\x78\x9f\x3e\x22"),
			"Outlook message":  attached("a.msg", "\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"),
			"no boundary":      "Content-Type: multipart/mixed\n\nx",
			"unknown encoding": "Content-Transfer-Encoding: x-secret\n\nx",
			"partial":          "Content-Type: message/partial; id=1; number=1\n\nx",
			"S/MIME":           encoded("Content-Type: application/pkcs7-mime; smime-type=enveloped-data", "x"),
		},
		accepted: {
			"text that starts MZ": "\nMZ is the code of Mozambique.",
			"talk of uuencode":    "\nbegin 644 a.exe\nis how such a file starts.",
			"uuencoded text":      "\nbegin 644 a.txt\n#0V%T\n`\nend",
			"zip":                 attached("a.zip", zipped("example.com/", "", "example.com/a.txt", "Hello", "empty", "")),
			"empty zip":           attached("a.zip", zipped()),
			"nested zip":          attached("a.zip", nested(5, "a.txt", "x")),
			"DMARC report":        attached("example.org!example.com!1!2.xml.gz", gzipped("", "<feedback/>")),
			"tar":                 attached("a.tar.gz", gzipped("", tarred("a.txt", "x"))),
			"bzip2":               attached("a.txt.bz2", bzipped),
			"message as a file":   attached("a.eml", "Subject: a\n\nHello"),
		},
	} {
		for name, part := range parts {
			t.Run(name, func(t *testing.T) { wantEqual(t, "reply", judge(t, filter.AttachmentConfig{}, part), want) })
		}
	}
}

func TestAttachmentSettings(t *testing.T) {
	three := attached("a.zip", zipped("a", "12345", "b", "12345", "c", "12345"))
	var many []string
	for i := range 3000 {
		many = append(many, fmt.Sprintf("%0100d", i), "")
	}
	for name, test := range map[string]struct {
		config     filter.AttachmentConfig
		part, want string
	}{
		"own list only":       {filter.AttachmentConfig{Names: []string{"*.pdf"}}, attached("a.exe", program), accepted},
		"sniffed type":        {filter.AttachmentConfig{Types: []string{"image/*"}}, attached("a.txt", "GIF89a"), notAllowed},
		"zip banned":          {filter.AttachmentConfig{Names: []string{"*.zip"}}, attached("a.dat", zipped("a", "x")), notAllowed},
		"document is no zip":  {filter.AttachmentConfig{Names: []string{"*.zip"}}, attached("a.docx", zipped("a", "x")), accepted},
		"at the limits":       {filter.AttachmentConfig{MaxMembers: 3, MaxExpandedSize: 15}, three, accepted},
		"no limits":           {filter.AttachmentConfig{MaxMembers: -1, MaxExpandedSize: -1}, three, accepted},
		"too many members":    {filter.AttachmentConfig{MaxMembers: 2}, three, notInspected},
		"too many in all":     {filter.AttachmentConfig{MaxMembers: 5}, three + "\n--b\n" + three, notInspected},
		"too large":           {filter.AttachmentConfig{MaxExpandedSize: 14}, three, notInspected},
		"huge directory":      {filter.AttachmentConfig{MaxMembers: 1}, attached("a.zip", zippedWith(zip.FileHeader{}, many...)), notInspected},
		"bomb":                {filter.AttachmentConfig{MaxExpandedSize: 1 << 16}, attached("a.gz", gzipped("", strings.Repeat("a", 1<<20))), notInspected},
		"encrypted allowed":   {filter.AttachmentConfig{AllowEncrypted: true}, encoded("Content-Type: application/pkcs7-mime", "x"), accepted},
		"posing as encrypted": {filter.AttachmentConfig{AllowEncrypted: true}, encoded("Content-Type: application/pkcs7-mime", program), notAllowed},
		"blocked after stamp": {filter.AttachmentConfig{Uninspectable: filter.ActionStamp}, attached("a.zip", zipped("a.rar", "x", "a.exe", "x")), notAllowed},
	} {
		t.Run(name, func(t *testing.T) { wantEqual(t, "reply", judge(t, test.config, test.part), test.want) })
	}
}

func TestZipFilesOfAnotherProgram(t *testing.T) {
	tool, dir := mailtest.Require(t, "zip"), t.TempDir()
	mailtest.Must(t, errors.Join(os.Mkdir(filepath.Join(dir, "d"), 0o700),
		os.WriteFile(filepath.Join(dir, "d", "ä.txt"), []byte(strings.Repeat("Hello\n", 99)), 0o600)))
	for arguments, want := range map[string]string{
		"a.zip": accepted, "-0 b.zip": accepted, "-fz c.zip": accepted, "-fd d.zip": accepted, "-P secret e.zip": notInspected,
	} {
		words := strings.Fields(arguments)
		command := exec.CommandContext(t.Context(), tool, append(words, "-r", "d")...)
		command.Dir = dir
		mailtest.Must(t, command.Run())
		file := must(os.ReadFile(filepath.Join(dir, words[len(words)-1])))
		wantEqual(t, arguments, judge(t, filter.AttachmentConfig{}, attached("a.zip", string(file))), want)
	}
}

// stripped returns what is delivered, with LF line ends, and the text of its notes.
func stripped(t *testing.T, text string) (delivered, notes string) {
	t.Helper()
	r := newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{})))
	wantEqual(t, "reply", r.smtp(post{text: text}), accepted)
	r.wantDecision("attachment-filter strip")
	for part := range must(agent.Parts(r.only().msg)).All() {
		mailtest.Must(t, part.Err())
		if content := string(must(io.ReadAll(part.Open()))); strings.HasPrefix(content, "The mail system removed") {
			notes += part.Filename() + "|" + content
		}
	}
	return strings.ReplaceAll(mailtest.Text(t, r.only().msg), "\r\n", "\n"), notes
}

func TestStripLeavesOtherBytesAlone(t *testing.T) {
	bad := attached("../Résumé\u202e\".zip", zipped("cv.exe", "x"))
	text := mixed("content-TYPE:  text/plain;\n\tname=a.txt \n\ntrailing space \n", bad, attached("b.pdf", "%PDF-1.7")) + "an epilogue\n"
	before, after, _ := strings.Cut(text, bad)
	got, notes := stripped(t, text)
	if !strings.HasPrefix(got, before) || !strings.HasSuffix(got, after) || strings.Contains(got, "UEsDB") {
		t.Errorf("delivered:\n%s", got)
	}
	wantEqual(t, "note", notes, "Résumé__.zip.txt|The mail system removed an attachment from this message:\r\n"+
		`"cv.exe" in "../Résumé\u202e\".zip": its name is blocked by "*.exe".`+"\r\n")
}

func TestStripInsideAnEncodedMessage(t *testing.T) {
	inner := strings.ReplaceAll(mixed(attached("a.exe", "x")), "--b", "--c")
	_, notes := stripped(t, mixed(encoded("Content-Type: message/rfc822", mailtest.CRLF(strings.Replace(inner, "boundary=b", "boundary=c", 1)))))
	wantPrefix(t, notes, "a.exe.txt|")
}

func TestStripMessageThatIsOnlyTheAttachment(t *testing.T) {
	got, notes := stripped(t, "Subject: Setup\n"+attached("a.exe", program))
	wantPrefix(t, got, "Subject: Setup\nContent-Type: text/plain; charset=utf-8\n")
	wantPrefix(t, notes, "|The mail system removed")
}

func TestStripTakesTheSignatureOff(t *testing.T) {
	for _, signature := range []string{"SIGNATURE", program} {
		got, notes := stripped(t, "Content-Type: multipart/signed; protocol=\"application/pgp-signature\"; boundary=\"s=1\"\n\n--s=1\n"+
			mixed(attached("a.exe", "x"))+"\n--s=1\nContent-Type: application/pgp-signature\n\n"+signature+"\n--s=1--\n")
		wantPrefix(t, got, "Content-Type: multipart/mixed; boundary=\"s=1\"\n")
		if strings.Contains(got, signature) || !strings.Contains(got, "Please see the file.") || !strings.Contains(notes, "was signed") {
			t.Errorf("delivered:\n%s\nnotes: %s", got, notes)
		}
	}
}

func TestStripRejectsWhatWouldLeaveNothing(t *testing.T) {
	r := newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{})))
	wantEqual(t, "malformed", r.smtp(post{text: "Content-Type: multipart/mixed\n\nHello"}), notInspected)
	wantEqual(t, "S/MIME", r.smtp(post{text: encoded("Content-Type: application/pkcs7-mime", "x")}), notInspected)
	wantEqual(t, "PGP", r.smtp(post{text: strings.Replace(mixed("\nx"), "mixed", "encrypted", 1)}), notInspected)
}

func TestEncryptedMailIsJudgedByItsView(t *testing.T) {
	for view, want := range map[string]string{mixed(attached("a.txt", "x")): accepted, mixed(attached("a.exe", "x")): notAllowed} {
		decrypt := agent.New("decrypt", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
			m.SetView(mailtest.Message(t, view))
			return nil
		}})
		r := newRig(t, decrypt, must(filter.NewAttachment(filter.AttachmentConfig{Directories: true})))
		wantEqual(t, "reply", r.via(envelope.ChannelPickup, post{text: encoded("Content-Type: application/pkcs7-mime", "x")}), want)
	}
}

func TestAttachmentActions(t *testing.T) {
	p := post{text: mixed(attached("a.rar", "Rar!\x1a\x07"), attached("a.exe", program)), account: "bob"}

	r := newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{Action: filter.ActionDelete})))
	wantEqual(t, "deleted", fmt.Sprint(r.smtp(p), len(r.delivered), len(r.held)), "2500 0")

	r = newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{Uninspectable: filter.ActionStamp})))
	r.smtp(p)
	wantEqual(t, "stamp", r.only().msg.Header.Get("X-Attachment-Uninspected"), "YES")

	r = newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{Uninspectable: filter.ActionQuarantine})))
	r.smtp(p)
	parts := must(agent.Parts(r.held[0].msg)).Children()
	wantEqual(t, "held", parts[1].Filename()+" "+parts[2].Filename(), "a.rar a.exe.txt")
}

// A flakyFile fails on its nth read, and on no other.
type flakyFile struct {
	io.ReaderAt
	n int
}

func (f *flakyFile) ReadAt(p []byte, offset int64) (int, error) {
	if f.n--; f.n == 0 {
		return 0, errors.New("the disk failed")
	}
	return f.ReaderAt.ReadAt(p, offset)
}

func TestFailedReadIsNotTakenForDamage(t *testing.T) {
	pipeline := newRig(t, must(filter.NewAttachment(filter.AttachmentConfig{Action: filter.ActionDelete, Directories: true}))).pipeline
	for n := 1; ; n++ {
		env, msg := post{text: mixed(attached("a.zip", nested(2, "a.txt", "x")), attached("a.eml", "Subject: a\n\nx"))}.letter(t)
		file := &flakyFile{msg.Body, n}
		env.Origin.Channel, msg.Body = envelope.ChannelPickup, envelope.NewBodyAt(file, msg.Body.Size())
		results, err := pipeline.Process(t.Context(), env, msg)
		if file.n > 0 {
			wantEqual(t, "results without a failure", len(results), 1)
			return
		}
		if err == nil {
			t.Fatalf("read %d failed, and the message was not deferred", n)
		}
	}
}

// FuzzStrip checks that nothing is deferred, and that what is delivered has nothing left to strip.
func FuzzStrip(f *testing.F) {
	f.Add("a.zip", zipped("a.txt", "Hello", "b.zip", zipped("a.eml", "Subject: a\n\nx")))
	f.Add("a.zip", zippedWith(zip.FileHeader{Extra: []byte("up\x0a\x00\x01crc!b.txt")}, "a.txt", "x"))
	f.Add("a\u202etxt.tgz", gzipped("a.tar", tarred("a.txt", "x")))
	f.Add("a.eml", "Content-Type: multipart/signed; boundary=s\n\n--s\n\nbegin 644 a.zip\n$4$L#!```\n`\nend\n--s\nContent-Type: a/b-signature\n\nx\n--s--")
	attachment := must(filter.NewAttachment(filter.AttachmentConfig{MaxExpandedSize: 1 << 20}))
	f.Fuzz(func(t *testing.T, name, content string) {
		for _, part := range []string{attached(name, content), content} {
			r := newRig(t, attachment)
			if got := r.smtp(post{text: mixed(part)}); got == notInspected {
				continue
			} else if got != accepted {
				t.Fatalf("%s: %q", got, r.decisions)
			}
			again := newRig(t, attachment)
			mailtest.Must(t, transact(t.Context(), again.connect(post{}), mailtest.Envelope("", "mary@example.com"), r.only().msg))
			if len(again.decisions) > 0 {
				t.Fatalf("after %q there was still %q", r.decisions, again.decisions)
			}
		}
	})
}
