package pickup_test

import (
	"fmt"
	"io"
	"net/mail"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup"
)

// Parsing and rewriting a file should take no longer than net/mail takes to read it.
func BenchmarkParse4KB(b *testing.B) {
	header := "From: Billing <billing@a.example>\nTo: Ben Ode <ben@b.example>, cy@b.example\nBcc: archive@a.example\n" +
		"Subject: Your invoice for March\nDate: " + mailtest.FixedDate + "\nMIME-Version: 1.0\n" +
		"Content-Type: text/plain; charset=utf-8\nContent-Transfer-Encoding: quoted-printable\n\n"
	file := mailtest.CRLF(header + strings.Repeat(strings.Repeat("invoice ", 9)+"\n", 51))
	b.Run("mailroot", func(b *testing.B) {
		b.ReportAllocs()
		var parser pickup.Parser
		for b.Loop() {
			_, _, err := parser.Parse(strings.NewReader(file))
			if err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("net-mail", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			if err := readWithNetMail(file); err != nil {
				b.Fatal(err)
			}
		}
	})
}

func readWithNetMail(file string) error {
	msg, err := mail.ReadMessage(strings.NewReader(file))
	if err != nil {
		return err
	}
	for _, name := range []string{"From", "To", "Bcc"} {
		if _, err := msg.Header.AddressList(name); err != nil {
			return err
		}
	}
	_, err = io.ReadAll(msg.Body)
	return err
}

// The bytes a second should hold as each input grows.
func BenchmarkParseGrowth(b *testing.B) {
	for _, c := range []struct {
		name   string
		header func(count int) string
	}{
		{"addresses", func(n int) string { return "Cc:" + addressList(n) }},
		{"receivers", func(n int) string { return strings.ReplaceAll(addressList(n), " ", "X-Receiver: ") }},
		{"fields", func(n int) string { return strings.Repeat("Received: by a.example\nDate: never\nComments: kept\n", n) }},
		{"blank-folds", func(n int) string { return "Subject: a\n" + strings.Repeat(" \n b\n", n) }},
	} {
		for _, count := range []int{400, 4000, 40_000} {
			file := c.header(count) + annToBen + "\n"
			b.Run(fmt.Sprint(c.name, "/", count), func(b *testing.B) {
				b.SetBytes(int64(len(file)))
				parser := pickup.Parser{MaxHeaderSize: -1, MaxRecipients: -1}
				for b.Loop() {
					_, _, err := parser.Parse(strings.NewReader(file))
					mailtest.Must(b, err)
				}
			})
		}
	}
}
