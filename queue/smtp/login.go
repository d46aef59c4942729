package smtp

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
)

const maxCommand = 510 // without the CRLF (RFC 5321, 4.5.3.1.4)

func (c *Client) login(ctx context.Context, cn *conn) error {
	if peer, ok := cn.socket.RemoteAddr().(*net.TCPAddr); ok && !peer.IP.IsLoopback() && !c.config.verifiesTLS() {
		return fmt.Errorf("%s is not on loopback, so a login needs verified TLS", peer.IP)
	}
	user, password := c.config.Username, c.config.Password
	offered := func(mechanism string) bool { return slices.Contains(cn.offer.mechanisms, mechanism) }
	switch {
	case c.config.Token != nil && offered("XOAUTH2"):
		token, err := c.token(ctx)
		if err != nil {
			return fmt.Errorf("get a token: %w", err)
		}
		// A challenge after the token describes an error, and wants an empty answer.
		return cn.authenticate("XOAUTH2", token, "user="+user+"\x01auth=Bearer "+token+"\x01\x01", "")
	case c.config.Token != nil:
		return fmt.Errorf("the server does not offer XOAUTH2, only %.200q", printable(strings.Join(cn.offer.mechanisms, " ")))
	case offered("PLAIN"):
		return cn.authenticate("PLAIN", password, "\x00"+user+"\x00"+password) // RFC 4616
	case offered("LOGIN"):
		return cn.authenticate("LOGIN", password, user, password)
	}
	return fmt.Errorf("the server offers neither PLAIN nor LOGIN, only %.200q", printable(strings.Join(cn.offer.mechanisms, " ")))
}

func (c *Client) token(ctx context.Context) (string, error) {
	ctx, cancel := c.config.connecting(ctx)
	defer cancel()
	token, err := c.config.Token(ctx)
	if err == nil && (token == "" || strings.Contains(token, "\x01")) {
		err = errors.New("the token is empty or malformed")
	}
	return token, err
}

// authenticate gives one answer to each challenge (RFC 4954, 4).
func (c *conn) authenticate(mechanism, secret string, answers ...string) error {
	secrets := []string{secret}
	for i, answer := range answers {
		if answers[i] = base64.StdEncoding.EncodeToString([]byte(answer)); answer != "" {
			secrets = append(secrets, answers[i])
		}
	}
	line := "AUTH " + mechanism
	if mechanism != "LOGIN" && len(line)+1+len(answers[0]) <= maxCommand {
		line, answers = line+" "+answers[0], answers[1:]
	}
	r, err := c.command(line)
	for ; err == nil && r.code == 334 && len(answers) > 0; answers = answers[1:] {
		r, err = c.command(answers[0])
	}
	for _, text := range slices.Backward(secrets) { // some servers quote a command that they refuse
		r.lines = strings.ReplaceAll(r.lines, text, "***")
	}
	return expect(235, r, err)
}
