package smtpd

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/esmtp"
)

// A verb is the first word of a command, in upper case.
type verb string

const (
	verbMail     verb = "MAIL"
	verbRcpt     verb = "RCPT"
	verbData     verb = "DATA"
	verbEhlo     verb = "EHLO"
	verbHelo     verb = "HELO"
	verbQuit     verb = "QUIT"
	verbRset     verb = "RSET"
	verbNoop     verb = "NOOP"
	verbHelp     verb = "HELP"
	verbAuth     verb = "AUTH"
	verbStartTLS verb = "STARTTLS"
	verbVrfy     verb = "VRFY"
	verbExpn     verb = "EXPN"
	verbBdat     verb = "BDAT"
	verbHTTP     verb = "HTTP" // any request from a web browser
)

// A command is one line from the client. Its verb is empty if the line is none that
// the server knows, or holds a control character.
type command struct {
	verb     verb
	argument string
}

func parseCommand(line string) command {
	if strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f }) {
		return command{}
	}
	word, argument := cutWord(line)
	for _, v := range [...]verb{verbMail, verbRcpt, verbData, verbEhlo, verbHelo, verbQuit, verbRset,
		verbNoop, verbHelp, verbAuth, verbStartTLS, verbVrfy, verbExpn, verbBdat} {
		if isWord(word, string(v)) {
			return command{v, argument}
		}
	}
	if strings.HasSuffix(line, " HTTP/1.1") || strings.HasSuffix(line, " HTTP/1.0") {
		return command{verb: verbHTTP}
	}
	return command{}
}

const spaces = " \t"

func cutWord(s string) (word, rest string) {
	if i := strings.IndexAny(s, spaces); i >= 0 {
		return s[:i], strings.Trim(s[i:], spaces)
	}
	return s, ""
}

// isWord compares s with an ASCII word in any letter case. The lengths keep out the
// other letters that fold to ASCII.
func isWord(s, word string) bool { return len(s) == len(word) && strings.EqualFold(s, word) }

// cutPath splits the argument of MAIL or RCPT into the mailbox and the parameters. It
// drops a source route (RFC 5321, appendix C), and forgives what old devices send: a
// space after the colon, or no brackets.
func cutPath(argument, keyword string) (path, params string, err error) {
	malformed := func() (string, string, error) {
		return "", "", refusal(501, "5.5.2", "Expected "+keyword+"<address>")
	}
	if len(argument) <= len(keyword) || !isWord(argument[:len(keyword)], keyword) {
		return malformed()
	}
	rest, bracketed := strings.CutPrefix(strings.TrimLeft(argument[len(keyword):], spaces), "<")
	if !bracketed {
		path, params = cutWord(rest)
		return path, params, nil
	}
	end := indexOutside(rest, '>')
	if end < 0 {
		return malformed()
	}
	path = rest[:end]
	stray, params := cutWord(rest[end+1:])
	if strings.HasPrefix(path, "@") {
		colon := indexOutside(path, ':')
		if path = path[colon+1:]; colon < 0 || path == "" {
			return malformed()
		}
	}
	if stray != "" {
		return malformed()
	}
	return path, params, nil
}

// indexOutside finds c outside quoted strings and address literals.
func indexOutside(s string, c byte) int {
	var closer byte
	for i := 0; i < len(s); i++ {
		switch {
		case closer == '"' && s[i] == '\\':
			i++
		case closer != 0:
			if s[i] == closer {
				closer = 0
			}
		case s[i] == c:
			return i
		case s[i] == '"':
			closer = '"'
		case s[i] == '[':
			closer = ']'
		}
	}
	return -1
}

func parseMailbox(path string, utf8 bool, invalid envelope.EnhancedCode) (envelope.Address, error) {
	address, err := envelope.ParseAddress(path)
	switch {
	case err != nil:
		return "", refusal(501, invalid, "Not a valid address of the form user@domain")
	case !utf8 && !charset.IsASCII(path):
		return "", refusal(553, "5.6.7", "An address that is not ASCII needs SMTPUTF8 on MAIL")
	}
	return address, nil
}

// parseMail returns the envelope that MAIL begins, and the size that it declares.
func parseMail(argument string) (env *envelope.Envelope, size int64, err error) {
	path, params, err := cutPath(argument, "FROM:")
	if err != nil {
		return nil, 0, err
	}
	env = &envelope.Envelope{}
	if params != "" {
		if size, err = readMailParams(env, params); err != nil {
			return nil, 0, err
		}
	}
	if path != "" {
		if env.Sender, err = parseMailbox(path, env.SMTPUTF8, "5.1.7"); err != nil {
			return nil, 0, err
		}
	}
	return env, size, nil
}

func readMailParams(env *envelope.Envelope, params string) (size int64, err error) {
	if err := esmtp.Wire.ReadMail(env, params); err != nil {
		return 0, err
	}
	if env.Body == envelope.BodyBinaryMIME {
		return 0, refusal(555, "5.5.4", "BODY=BINARYMIME is not offered")
	}
	for i, param := range env.Params {
		if !isWord(param.Name, "SIZE") {
			return 0, unknownParameter(param)
		}
		if i > 0 || param.Value == "" || strings.Trim(param.Value, "0123456789") != "" {
			return 0, refusal(501, "5.5.4", "SIZE must be one number")
		}
		size, _ = strconv.ParseInt(param.Value, 10, 64) // the largest, if it is out of range
	}
	env.Params = nil
	return size, nil
}

func unknownParameter(param envelope.Param) error {
	return refusal(555, "5.5.4", fmt.Sprintf("Parameter %.40q is not known", param.Name))
}

func refusal(code int, enhanced envelope.EnhancedCode, text string) error {
	return &envelope.Status{Code: code, Enhanced: enhanced, Text: text}
}

func badSequence(text string) error { return refusal(503, "5.5.1", text) }
