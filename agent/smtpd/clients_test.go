package smtpd_test

import (
	"net"
	"os/exec"
	"strings"
	"testing"

	"github.com/emersion/go-sasl"
	gosmtp "github.com/emersion/go-smtp"

	"github.com/mailroot/mailroot/internal/mailtest"
)

const pythonClient = `
import smtplib, ssl, sys
port, cert, password, message = sys.argv[1:]
with smtplib.SMTP("127.0.0.1", int(port), local_hostname="client.example.org") as client:
    client.starttls(context=ssl.create_default_context(cafile=cert))
    client.login("mary", password)
    client.sendmail("mary@example.net", ["u@example.org"], message.encode())
`

func TestOtherClientsRelayOverSTARTTLS(t *testing.T) {
	const message = "Subject: hello\r\n\r\n.dot\r\n"
	cert := mailtest.NewLocalCertificate(t)
	program := func(t *testing.T, name string, args ...string) {
		if out, err := exec.CommandContext(t.Context(), mailtest.Require(t, name), args...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	for name, send := range map[string]func(t *testing.T, port string){
		"swaks": func(t *testing.T, port string) {
			program(t, "swaks", "--server", "127.0.0.1", "--port", port, "--helo", "client.example.org", "--pipeline",
				"--tls", "--tls-verify", "--tls-ca-path", cert.CertFile, "--auth", "LOGIN", "--auth-user", "mary", "--auth-password", password,
				"--from", "mary@example.net", "--to", "u@example.org", "--data", message)
		},
		"smtplib": func(t *testing.T, port string) {
			// Given bytes, smtplib sends bare line feeds, and doubles the dots after them.
			program(t, "python3", "-c", pythonClient, port, cert.CertFile, password, strings.ReplaceAll(message, "\r", ""))
		},
		"go-smtp": func(t *testing.T, port string) {
			c, err := gosmtp.DialStartTLS("127.0.0.1:"+port, cert.Client)
			mailtest.Must(t, err)
			mailtest.Must(t, c.Auth(sasl.NewPlainClient("", "mary", password)))
			mailtest.Must(t, c.SendMail("mary@example.net", []string{"u@example.org"}, strings.NewReader(message)))
			mailtest.Must(t, c.Quit())
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, box := newServer(t)
			server.TLSConfig = cert.Server
			address, _ := start(t, server)
			_, port, _ := net.SplitHostPort(address)
			send(t, port)
			got := box.only(t)
			if got.env.Origin.RelayRule != "account mary" || !strings.Contains(got.text, "ESMTPSA") || !strings.Contains(got.text, "\r\n\r\n.dot\r\n") {
				t.Errorf("got %+v:\n%s", got.env, got.text)
			}
		})
	}
}
