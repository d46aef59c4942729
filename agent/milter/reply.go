package milter

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

// A reply is a milter's answer to a step. The zero reply means to go on.
type reply struct {
	accept  bool  // it needs to see no more
	discard bool  // the whole message is to be dropped
	refusal error // a verdict
	skip    bool  // it needs no more of the body
	changes []packet
}

func (r reply) decides() bool { return r.accept || r.discard || r.refusal != nil }

func parseReply(command byte, p packet) (reply, error) {
	greeting := command == commandConnect
	switch {
	case p.code == replyContinue:
		return reply{}, nil
	case p.code == replyAccept:
		return reply{accept: true}, nil
	case p.code == replySkip && command != commandEnd:
		return reply{skip: true}, nil
	case p.code == replyDiscard && !greeting && command != commandHelo:
		return reply{discard: true}, nil
	case p.code == replyReject:
		return refusal(greeting, 550, "5.7.1", "Rejected by a mail filter"), nil
	case p.code == replyTempFail:
		return refusal(greeting, 451, "4.7.1", "Deferred by a mail filter, try again later"), nil
	case p.code == replyCode:
		return parseReplyCode(greeting, p)
	}
	return reply{}, fmt.Errorf("it answered %q with %q", command, p.code)
}

// parseReplyCode reads an SMTP reply, and joins its lines.
func parseReplyCode(greeting bool, p packet) (reply, error) {
	list, err := p.texts(1, 1)
	if err != nil {
		return reply{}, err
	}
	whole := strings.ReplaceAll(list[0], "%%", "%") // libmilter's callers double it
	digits := whole[:min(len(whole), 3)]
	code, _ := strconv.Atoi(digits)
	if code < 400 || code > 599 || len(whole) > 3 && !strings.ContainsRune(" -\r\n", rune(whole[3])) {
		return reply{}, fmt.Errorf("its reply %.80q has no code from 400 to 599", whole)
	}
	var enhanced envelope.EnhancedCode
	var words []string
	for line := range strings.Lines(whole) {
		fields := strings.Fields(strings.TrimPrefix(strings.TrimPrefix(line, digits), "-"))
		if len(fields) > 0 && envelope.EnhancedCode(fields[0]).Valid() {
			enhanced, fields = envelope.EnhancedCode(fields[0]), fields[1:]
		}
		words = append(words, fields...)
	}
	return refusal(greeting, code, enhanced, strings.Join(words, " ")), nil
}

// refusal keeps to the two codes with which a greeting may refuse (RFC 5321, 4.3.2).
func refusal(greeting bool, code int, enhanced envelope.EnhancedCode, text string) reply {
	switch {
	case code == 421 || greeting && code < 500:
		return reply{refusal: agent.Disconnect(421, enhanced, text)}
	case greeting:
		code = 554
	}
	return reply{refusal: agent.Reject(code, enhanced, text)}
}
