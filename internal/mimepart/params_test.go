package mimepart

import (
	"mime"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestFilenames(t *testing.T) {
	for value, want := range map[string][]string{
		`attachment`:                                                  nil,
		`attachment; FileName = "a b.exe"`:                            {"a b.exe"},
		`attachment; filename=a b.exe`:                                {"a b.exe", "a"},
		`attachment; filename=a.exe (comment); size=1`:                {"a.exe"},
		`attachment; filename=(1).exe`:                                {"(1).exe"},
		`attachment; filename=(c)"a.exe"`:                             {"a.exe"},
		`attachment (; filename=a.exe`:                                {"a.exe"},
		`attachment filename=a.exe`:                                   {"a.exe"},
		`filename=a.exe`:                                              {"a.exe"},
		`attachment; size=1 filename=a.exe`:                           {"a.exe"},
		`attachment; filename="a.exe`:                                 {"a.exe"},
		`attachment; filename="a;\"b\".exe"`:                          {`a;"b".exe`},
		`attachment; filename="C:\dir\a.exe"`:                         {`C:\dir\a.exe`},
		`attachment; filename="a.txt".exe`:                            {"a.txt", "a.txt.exe"},
		`attachment; filename='a.exe'`:                                {"'a.exe'", "a.exe"},
		`attachment; filename=a.txt; filename=a.exe`:                  {"a.txt", "a.exe"},
		"attachment; filename=\"\xe9.exe\"":                           {"é.exe"},
		`attachment; filename*=iso-8859-1''%E9.exe`:                   {"é.exe"},
		`attachment; filename*=nonesuch'en'100%.exe`:                  {"100%.exe"},
		`attachment; filename*=''a.exe%00.txt`:                        {"a.exe\x00.txt", "a.exe"},
		`attachment; filename=a.txt; filename*=utf-8''a.exe`:          {"a.exe", "a.txt"},
		`attachment; filename*=''a.txt; filename*0=a.exe`:             {"a.txt", "a.exe"},
		`a; filename*2=.exe; filename*0*=utf-8''%C3; filename*1*=%A9`: {"é.exe"},
		`attachment; filename="=?utf-8?B?w6k=?= =?utf-8?Q?.exe?="`:    {"é.exe"},
		`attachment; filename==?koi8-r?Q?=C1.exe?=`:                   {"а.exe"},
	} {
		if got := parseText(t, "Content-Disposition: "+value+"\n\n").Filenames(); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", value, got, want)
		}
	}
	p := parseText(t, "Content-Type: a/b; name=a.exe\nContent-Disposition: Inline; filename=a.txt\n\n")
	if got := p.Filenames(); !slices.Equal(got, []string{"a.txt", "a.exe"}) || p.Filename() != "a.txt" || p.Disposition() != "inline" {
		t.Errorf("got %q, %q", got, p.Disposition())
	}
}

func TestWithParam(t *testing.T) {
	for value, want := range map[string]string{
		`text/plain;`: `text/plain; charset=utf-8`,
		`text/plain;CharSet="utf-16" (c);  format=flowed`: `text/plain;charset=utf-8 (c);  format=flowed`,
		`text/plain; charset*0=utf; a=b; charset*1=-16`:   `text/plain; charset=utf-8; a=b`,
		`text/plain; name="charset=x"`:                    `text/plain; name="charset=x"; charset=utf-8`,
	} {
		if got := WithParam(value, "charset", "utf-8"); got != want {
			t.Errorf("%s: got %s", value, got)
		}
	}
}

func FuzzFormatParam(f *testing.F) {
	for _, text := range []string{"", "a.txt", `a "b"\c`, "a\r\nB: c", "100%'é*", strings.Repeat("日本", 200)} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		SplitParams(text)
		if !utf8.ValidString(text) || len(text) > 10*MaxParams {
			return
		}
		value := "a/b; " + FormatParam("name", text)
		_, params := SplitParams(value)
		_, standard, err := mime.ParseMediaType(value)
		if got := ParamValue(params, "name"); got != text || err != nil || standard["name"] != text {
			t.Errorf("%s gives %q here, and %q, %v in package mime", value, got, standard["name"], err)
		}
	})
}
