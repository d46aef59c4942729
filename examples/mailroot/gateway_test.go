package main

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/emersion/go-sasl"
	"github.com/emersion/go-smtp"

	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/postgrestest"
	"github.com/mailroot/mailroot/queue/admin"
)

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in\n%s", part, text)
		}
	}
}

// moveIn drops a file the recommended way.
func moveIn(t *testing.T, root, name, text string) {
	t.Helper()
	mailtest.Must(t, errors.Join(os.MkdirAll(filepath.Join(root, "pickup"), 0o700),
		os.Rename(put(t, filepath.Join(root, "draft"), text), filepath.Join(root, "pickup", name))))
}

func (p *process) stop(t *testing.T) {
	t.Helper()
	if runtime.GOOS == "windows" {
		p.kill()
		return
	}
	mailtest.Must(t, errors.Join(p.Process.Signal(syscall.SIGTERM), p.wait()))
}

func TestARunningGatewayIsSteeredThroughItsSocket(t *testing.T) {
	t.Parallel()
	root, hop := t.TempDir(), startSmartHost(t, nil)
	if runtime.GOOS == "linux" {
		root = filepath.Join(root, strings.Repeat("deep", 40)) // too long for a socket's address
	}
	config := writeConfig(t, "[[agents.transport_rules.rules]]\nname = 'tag'\nthen.prepend_subject = '[tagged] '\n")
	gateway := startGateway(t, "--root", root, "--smarthost", hop.address, "--config", config)
	if info, err := os.Stat(filepath.Join(root, "queue", "control")); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o700 {
		t.Fatalf("the socket's directory is %v, %v", info, err)
	}
	moveIn(t, root, "1.eml", mail("a@example.net", "hello\r\n"))
	wantIn(t, hop.next(t).data, "Subject: [tagged] check")
	wantIn(t, mailroot(t, "track", "--root", root, "1.eml"), "RECEIVE", "transport-rules")

	mailroot(t, "pipeline", "disable", "transport-rules", "--root", root)
	wantIn(t, mailroot(t, "pipeline", "--root", root, "--json"), `"enabled":false`, `"calls":1`)
	moveIn(t, root, "2.eml", mail("a@example.net", "hello\r\n"))
	wantIn(t, hop.next(t).data, "Subject: check")

	if out, err := exec.Command("mailroot", "run", "--root", root).CombinedOutput(); err == nil || !strings.Contains(string(out), "another process") {
		t.Errorf("a second gateway gave %v: %s", err, out)
	}
	gateway.stop(t)
}

func TestTheListenerWithAccountsAndCertificates(t *testing.T) {
	t.Parallel()
	root, hop, certificate := t.TempDir(), startSmartHost(t, nil), mailtest.NewLocalCertificate(t)
	hasher := exec.Command("mailroot", "hash-password")
	hasher.Stdin = strings.NewReader("correct horse\n")
	hash, err := hasher.Output()
	mailtest.Must(t, err)
	config := writeConfig(t, fmt.Sprintf("[listener]\nlisten_tls = ['127.0.0.1:0']\ncert_file = %q\nkey_file = %q\nprotocol_log = true\naccounts.Printer = %q\n",
		certificate.CertFile, certificate.KeyFile, bytes.TrimSpace(hash)))
	gateway := startGateway(t, "--root", root, "--smarthost", hop.address, "--config", config, "--listen", "127.0.0.1:0", "--accept", "example.net")
	send := func(client *smtp.Client, to string) error {
		return client.SendMail(sender, []string{to}, strings.NewReader(mail(to, "hello\r\n")))
	}

	client, err := smtp.DialStartTLS(gateway.addresses["SMTP"][0], certificate.Client)
	mailtest.Must(t, err)
	if send(client, "a@example.org") == nil || client.Reset() != nil || client.Auth(sasl.NewPlainClient("", "nobody", "correct horse")) == nil ||
		client.Auth(sasl.NewPlainClient("", "printer", "wrong")) == nil {
		t.Fatal("a stranger may relay or log in")
	}
	mailtest.Must(t, errors.Join(send(client, "a@example.net"), client.Auth(sasl.NewPlainClient("", "PRINTER", "correct horse")), client.Quit()))
	hop.next(t)

	// A renewed certificate is served with no restart.
	renewed := mailtest.NewLocalCertificate(t)
	mailtest.Must(t, errors.Join(os.Rename(renewed.KeyFile, certificate.KeyFile), os.Rename(renewed.CertFile, certificate.CertFile)))
	client, err = smtp.DialTLS(gateway.addresses["SMTP"][1], renewed.Client)
	mailtest.Must(t, err)
	mailroot(t, "queue", "suspend-hop", "default", "--root", root)
	mailtest.Must(t, errors.Join(client.Auth(sasl.NewPlainClient("", "printer", "correct horse")), send(client, "b@example.org"), client.Quit()))
	var held admin.List[admin.Entry]
	mailtest.Must(t, json.Unmarshal([]byte(mailroot(t, "queue", "list", "--account", "printer", "--root", root, "--json")), &held))
	wantIn(t, mailroot(t, "queue", "show", held.Items[0].ID, "--root", root), "account printer", "b@example.org", "Subject: check")
	mailroot(t, "queue", "resume-hop", "default", "--root", root)
	hop.next(t)

	gateway.stop(t)
	logs, _ := filepath.Glob(filepath.Join(root, "logs", "RECV*"))
	log, err := os.ReadFile(logs[0])
	mailtest.Must(t, err)
	if wantIn(t, string(log), "RCPT TO:<b@example.org>"); strings.Contains(string(log)+gateway.log.String(), "correct horse") {
		t.Error("the password was logged")
	}
}

func TestLoginsToTheSmartHost(t *testing.T) {
	t.Parallel()
	var grants atomic.Int32
	tokens := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if id, secret, _ := r.BasicAuth(); id != "app" || secret != "s3cret" || r.FormValue("grant_type") != "client_credentials" || r.FormValue("scope") != "mail" {
			w.WriteHeader(http.StatusUnauthorized)
			fmt.Fprintf(w, `{"error":"invalid_client","error_description":%q}`, secret+r.FormValue("client_secret"))
			return
		}
		fmt.Fprintf(w, `{"access_token":"token%d","expires_in":3600}`, grants.Add(1))
	}))
	defer tokens.Close()
	certificate := mailtest.NewLocalCertificate(t)
	oauth := fmt.Sprintf("oauth2 = { token_url = %q, client_id = 'app', client_secret.file = 'secret', scopes = ['mail'] }", tokens.URL)
	for _, c := range []struct{ login, secret, want string }{
		{"password.file = 'secret'", "s3cret\r\n", "\x00app@example.com\x00s3cret"},
		{oauth, "s3cret\n", "user=app@example.com\x01auth=Bearer token1\x01\x01"},
		{oauth, "revoked", ""},
	} {
		root, hop := t.TempDir(), startSmartHost(t, func(s *smtp.Server) { s.TLSConfig, s.AllowInsecureAuth = certificate.Server, false })
		config := writeConfig(t, fmt.Sprintf("[hops.default.smtp]\ntls = 'required'\nca_file = %q\nidle_timeout = 'off'\nusername = %q\n%s\n", certificate.CertFile, sender, c.login))
		put(t, filepath.Join(filepath.Dir(config), "secret"), c.secret)
		moveIn(t, root, "1.eml", mail("a@example.net", "one\r\n"))
		moveIn(t, root, "2.eml", mail("a@example.net", "two\r\n"))
		out := mailroot(t, "run", "--once", "--root", root, "--config", config, "--smarthost", hop.address)
		if strings.Contains(out, strings.TrimSpace(c.secret)) {
			t.Errorf("the secret is in\n%s", out)
		}
		if c.want == "" {
			wantIn(t, out, "invalid_client", "0 failed", "2 left in the queue")
		} else if first, second := hop.next(t), hop.next(t); first.login != c.want || second.login != c.want {
			t.Errorf("logged in with %q and %q", first.login, second.login)
		}
	}
}

func TestTheAdminServerWantsItsToken(t *testing.T) {
	t.Parallel()
	root, hop := t.TempDir(), startSmartHost(t, nil)
	gateway := startGateway(t, "--root", root, "--smarthost", hop.address, "--admin", "127.0.0.1:0")
	token, err := os.ReadFile(filepath.Join(root, "queue", "admin-token"))
	mailtest.Must(t, err)
	moveIn(t, root, "1.eml", mail("a@example.net", "hello\r\n"))
	hop.next(t)
	for password, want := range map[string]string{"wrong": "401", string(bytes.TrimSpace(token)): `mailroot_events_total{kind="RECEIVE",stage="PICKUP"} 1`} {
		answer, err := http.Get("http://admin:" + password + "@" + gateway.addresses["admin"][0] + "/metrics")
		mailtest.Must(t, err)
		body, err := io.ReadAll(answer.Body)
		mailtest.Must(t, errors.Join(err, answer.Body.Close()))
		wantIn(t, answer.Status+string(body), want)
	}
	if gateway.stop(t); strings.Contains(gateway.log.String(), string(bytes.TrimSpace(token))) {
		t.Error("the token was logged")
	}
}

func TestEveryAgentIsConfiguredFromTheFile(t *testing.T) {
	t.Parallel()
	root, hop := t.TempDir(), startSmartHost(t, nil)
	config := writeConfig(t, `
pipeline.domains = { "example.com" = "authoritative" }
hops.default.dkim.keys = [{ domain = "example.org", selector = "s1", key_file = "key.pem" }]
[agents]
connection_filter.block = [{ network = "192.0.2.0/24", expires = 2099-01-01T00:00:00Z }]
rewrite_inbound = {}
rewrite_outbound = { entries = [{ internal = "example.com", external = "example.org" }], directories = true }
edge_rules = {}
content_filter = {}
sender_id = {}
sender_filter.action = "keep"
recipient_filter = {}
protocol_analysis = {}
attachment_filter = {}
dkim_verifier = {}
milters = [{ name = "scanner", address = "127.0.0.1:1" }]
journal = {}
transport_rules.rules = [{ name = "seal", then.protect = "secret" }]
protect = { keys = [{ cert_file = "cert.pem", key_file = "key.pem" }], recipients = ["cert.pem"], templates.secret = {}, journal_decryption = true }
`)
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	mailtest.Must(t, err)
	template := &x509.Certificate{EmailAddresses: []string{"a@example.net"}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	mailtest.Must(t, err)
	put(t, filepath.Join(filepath.Dir(config), "cert.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})))
	put(t, filepath.Join(filepath.Dir(config), "key.pem"), string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})))

	moveIn(t, root, "1.eml", mail("a@example.net", "a secret body\r\n"))
	wantIn(t, mailroot(t, "run", "--once", "--root", root, "--config", config, "--smarthost", hop.address), "1 delivered")
	got := hop.next(t)
	if wantIn(t, got.data, "DKIM-Signature:", "d=example.org", "application/pkcs7-mime"); got.from != "app@example.org" || strings.Contains(got.data, "secret body") {
		t.Errorf("from %s came\n%s", got.from, got.data)
	}
	var agents admin.List[admin.Agent]
	mailtest.Must(t, json.Unmarshal([]byte(mailroot(t, "pipeline", "--root", root, "--config", config, "--json")), &agents))
	if len(agents.Items) != 18 {
		t.Errorf("want the sixteen, the verifier and the milter; got %+v", agents.Items)
	}
}

func TestKillsDuringIntakeLoseAndDoubleNothing(t *testing.T) {
	t.Parallel()
	const rounds, each = 5, 200
	root, hop := t.TempDir(), startSmartHost(t, nil)
	for round := range rounds {
		for i := range each {
			address := fmt.Sprintf("u%d-%d@example.net", round, i)
			put(t, filepath.Join(root, "pickup", address+".eml"), mail(address, "hello\r\n"))
		}
		gateway := startGateway(t, "--root", root, "--smarthost", "127.0.0.1:1")
		for deadline := time.Now().Add(patience); time.Now().Before(deadline); runtime.Gosched() {
			if waiting, _ := filepath.Glob(filepath.Join(root, "pickup", "*")); len(waiting) < each {
				break
			}
		}
		gateway.kill()
	}
	mailroot(t, "run", "--once", "--rate", "0", "--root", root, "--smarthost", hop.address)
	deliveries, seen := len(hop.got), map[string]bool{}
	for range deliveries {
		seen[hop.next(t).to[0]] = true
	}
	if deliveries != rounds*each || len(seen) != rounds*each {
		t.Errorf("%d deliveries to %d of %d recipients", deliveries, len(seen), rounds*each)
	}
}

func TestExportAndReplayMoveAQueueToPostgreSQL(t *testing.T) {
	t.Parallel()
	cluster, hop := postgrestest.Start(t), startSmartHost(t, nil)
	old, first, second, config := t.TempDir(), t.TempDir(), t.TempDir(), sharedStoreConfig(t, cluster)
	moveIn(t, old, "1.eml", mail("a@example.net", "hello\r\n"))
	mailroot(t, "run", "--once", "--root", old, "--smarthost", "127.0.0.1:1")
	mailroot(t, "queue", "export", "--root", old, "--to", filepath.Join(first, "replay"))
	mailroot(t, "run", "--once", "--root", first, "--config", config, "--smarthost", "127.0.0.1:1")

	address, err := url.Parse(cluster.URL)
	mailtest.Must(t, err)
	password, _ := address.User.Password()
	address.User = url.User(address.User.Username())
	cmd := exec.Command("mailroot", "run", "--root", second, "--store", address.String(), "--smarthost", hop.address)
	cmd.Env = append(cmd.Environ(), "PGPASSWORD="+password)
	startProcess(t, cmd)
	wantIn(t, mailroot(t, "queue", "retry", "--root", first, "--config", config), "done for 1")
	wantIn(t, hop.next(t).data, "by Replay", "by Pickup", "hello")
}
