package smtpd_test

import (
	"encoding/csv"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestProtocolLog(t *testing.T) {
	var protocol, logged strings.Builder
	server, _ := newServer(t)
	server.ProtocolLog, server.Logger = &protocol, slog.New(slog.NewTextHandler(&logged, nil))
	server.MaxErrors = -1
	cert := mailtest.NewLocalCertificate(t)
	server.TLSConfig = cert.Server
	address, stop := start(t, server)

	plain := encode("\x00mary\x00" + password)
	c := dial(t, address).expect("220 ").say("HELO =1+1,\"\u202e", "250 ").say("EHLO \x1b[2J", "500 ")
	c.say("AUTH PLAIN "+plain, "538 ").say("AUTH LOGIN", "538 ").say(encode(password), "500 ").startTLS(cert.Client)
	for _, slip := range []string{"AUHT PLAIN ", "AUTHPLAIN ", " AUTH PLAIN ", "AUTH ", "AUTH PLAIN", "AUTH PLIAN ", "MAIL ", "NOOP\rAUTH PLAIN "} {
		c.say(slip+plain, "50")
	}
	c.say("AUTH LOGIN "+encode(password), "334 ").say(encode("mary"), "535 ").say("AUTH PLAIN", "334 ").say(plain, "235 ")
	c.begin().say("Subject: private\r\n\r\nprivate\r\n.", "250 ").say("QUIT", "221 ").closed()
	stop()

	for _, secret := range []string{plain[:8], encode(password)[:8], password, "private", "\x1b", "\u202e"} {
		if strings.Contains(protocol.String()+logged.String(), secret) {
			t.Errorf("a log holds %q:\n%s%s", secret, &protocol, &logged)
		}
	}
	const fields = "#Fields: date-time,connector-id,session-id,sequence-number,local-endpoint,remote-endpoint,event,data,context\r\n"
	_, lines, _ := strings.Cut(protocol.String(), fields)
	rows, err := csv.NewReader(strings.NewReader(lines)).ReadAll()
	if err != nil || len(rows) < 20 {
		t.Fatalf("%v in:\n%s", err, &protocol)
	}
	var events []string
	for i, row := range rows {
		sameLines(t, row[:6], []string{"2026-03-04T05:06:07.000Z", address, rows[0][2], strconv.Itoa(i), address, c.conn.LocalAddr().String()})
		events = append(events, strings.Join(row[6:], "|"))
	}
	sameLines(t, events[:7], []string{"+||", ">|220 mx.example.net ESMTP ready|", `<|HELO =1+1,"\u202e|`, ">|250 mx.example.net|",
		"<||an unknown command of 9 bytes", ">|500 5.5.2 Command not recognized|", "<|AUTH PLAIN|the rest is withheld"})
	sameLines(t, events[len(events)-12:], []string{"*||logged in as mary", ">|235 2.7.0 Logged in|",
		"<|MAIL FROM:<app@example.com>|", ">|250 2.1.0 Sender OK|", "<|RCPT TO:<mary@example.net>|", ">|250 2.1.5 Recipient OK|",
		"<|DATA|", ">|354 End the message with <CRLF>.<CRLF>|", ">|250 2.0.0 Accepted as id1|", "<|QUIT|", ">|221 2.0.0 Goodbye|", "-||the client quit"})
}

type brokenLog struct{ panics bool }

func (b brokenLog) Write([]byte) (int, error) {
	if b.panics {
		panic("in the log")
	}
	return 0, errors.New("disk full")
}

func TestBrokenProtocolLogStopsNoMail(t *testing.T) {
	for _, log := range []brokenLog{{false}, {true}} {
		t.Run(fmt.Sprint(log), func(t *testing.T) {
			var logged strings.Builder
			server, box := newServer(t)
			server.ProtocolLog, server.Logger = log, slog.New(slog.NewTextHandler(&logged, nil))
			address, stop := start(t, server)
			dial(t, address).greet().deliver()
			stop()
			box.only(t)
			if strings.Count(logged.String(), "level=ERROR") != 1 {
				t.Errorf("want one error, got:\n%s", &logged)
			}
		})
	}
}
