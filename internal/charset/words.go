package charset

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
)

// DecodeHeader returns a field's value as valid UTF-8, with its encoded words
// (RFC 2047) decoded. Unlike mime.WordDecoder it never fails, and it joins a
// character that an encoder split between two words, as mail readers do.
func DecodeHeader(value string) string {
	if !strings.Contains(value, "=?") {
		return Decode("", value)
	}
	var out strings.Builder
	var run word // adjacent words of one charset
	flush := func() {
		out.WriteString(Decode(run.charset, string(run.data)))
		run = word{}
	}
	plainStart := 0
	for pos := 0; ; {
		n := strings.Index(value[pos:], "=?")
		if n < 0 {
			break
		}
		pos += n
		w, length := cutWord(value[pos:])
		if length == 0 {
			pos += len("=?")
			continue
		}
		if plain := value[plainStart:pos]; plainStart == 0 || strings.Trim(plain, " \t") != "" {
			flush()
			out.WriteString(Decode("", plain))
		}
		// Each ISO 2022 word ends with an escape, and two escapes in a row are an error.
		if !strings.EqualFold(run.charset, w.charset) || len(w.data) > 0 && w.data[0] == 0x1b {
			flush()
		}
		run = word{w.charset, append(run.data, w.data...)}
		pos += length
		plainStart = pos
	}
	flush()
	out.WriteString(Decode("", value[plainStart:]))
	return out.String()
}

type word struct {
	charset string
	data    []byte
}

// cutWord decodes the word that s starts with. The length is 0 if there is none.
func cutWord(s string) (w word, length int) {
	name, rest, _ := strings.Cut(s[len("=?"):], "?")
	method, rest, _ := strings.Cut(rest, "?")
	text, rest, _ := strings.Cut(rest, "?")
	if name == "" || !strings.HasPrefix(rest, "=") {
		return word{}, 0
	}
	w.charset, _, _ = strings.Cut(name, "*") // a language may follow (RFC 2231, 5)
	switch method {
	case "B", "b":
		var err error
		if w.data, err = base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "=")); err != nil {
			return word{}, 0
		}
	case "Q", "q":
		w.data = decodeQ(text)
	default:
		return word{}, 0
	}
	return w, len(s) - len(rest) + len("=")
}

func decodeQ(text string) []byte {
	data := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '_' {
			c = ' '
		} else if c == '=' && i+2 < len(text) {
			if octet, err := hex.DecodeString(text[i+1 : i+3]); err == nil {
				c, i = octet[0], i+2
			}
		}
		data = append(data, c)
	}
	return data
}

// EncodeHeader returns text as the value of an unstructured field, from which
// DecodeHeader gives it back. It is left alone if it is plain ASCII that folds.
func EncodeHeader(text string) string {
	if isPlain(text) {
		return text
	}
	const bytesPerWord = 39 // keeps "Subject: " and one word within 76 columns (RFC 2047, 2)
	var words []string
	for text = Decode("", text); text != ""; {
		piece := Truncate(text, bytesPerWord)
		words = append(words, "=?utf-8?b?"+base64.StdEncoding.EncodeToString([]byte(piece))+"?=")
		text = text[len(piece):]
	}
	return strings.Join(words, " ")
}

func isPlain(text string) bool {
	const maxUnfoldable = 900
	if strings.Contains(text, "=?") || strings.TrimSpace(text) != text {
		return false
	}
	run := 0
	for i := range len(text) {
		if text[i] == ' ' && text[i-1] != ' ' {
			run = 0
		}
		if run++; text[i] < ' ' || text[i] > '~' || run > maxUnfoldable {
			return false
		}
	}
	return true
}
