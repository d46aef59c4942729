package milter_test

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/internal/agenttest"
	"github.com/mailroot/mailroot/internal/mailtest"
)

// startOpenDKIM returns the address of an opendkim that only signs, and so needs no DNS.
// Its canonical form is the strict one, which shows any byte that is changed on the way.
func startOpenDKIM(t *testing.T, key *rsa.PrivateKey) string {
	program, dir := mailtest.Require(t, "opendkim"), t.TempDir()
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	mailtest.Must(t, free.Close())
	keyFile, configFile := filepath.Join(dir, "key.pem"), filepath.Join(dir, "opendkim.conf")
	mailtest.Must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}), 0o600))
	mailtest.Must(t, os.WriteFile(configFile, fmt.Appendf(nil,
		"Mode s\nDomain example.com\nSelector test\nKeyFile %s\nRequireSafeKeys no\nCanonicalization simple/simple\nRequiredHeaders yes\nSocket inet:%d@127.0.0.1\n",
		keyFile, free.Addr().(*net.TCPAddr).Port), 0o600))

	var output strings.Builder
	cmd := exec.CommandContext(t.Context(), program, "-f", "-x", configFile)
	cmd.Stderr = &output
	mailtest.Must(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // it is killed
		close(exited)
	}()
	t.Cleanup(func() { <-exited })
	for giveUp := time.After(time.Minute); ; { // it gives no sign of being ready
		select {
		case <-exited:
			t.Fatalf("opendkim ended: %s", &output)
		case <-giveUp:
			t.Fatal("opendkim does not listen")
		case <-time.After(10 * time.Millisecond):
			if conn, err := net.Dial("tcp", free.Addr().String()); err == nil {
				_ = conn.Close()
				return free.Addr().String()
			}
		}
	}
}

type record string

func (r record) LookupTXT(context.Context, string) ([]string, error) { return []string{string(r)}, nil }

func TestOpenDKIM(t *testing.T) {
	key := must(rsa.GenerateKey(rand.Reader, 1024))
	opendkim := must(milter.New(milter.Config{Address: startOpenDKIM(t, key), Directories: true}))
	signing := agenttest.New(t, agent.Config{Agents: []agent.Agent{opendkim}})
	verifier := must(dkim.NewVerifier(dkim.VerifierConfig{Hostname: "mx.example.com", Resolver: record(must(dkim.Key{Signer: key}.Record()))}))
	verifying := agenttest.New(t, agent.Config{Agents: []agent.Agent{verifier}})

	date := "Date: " + mailtest.FixedDate + "\n"
	text := date + "Cc:john@example.com,\n\t ann@example.com \n" + letter + strings.Repeat("More  text \n", 12_000)
	for _, got := range []agenttest.Deliveries{signing.Drop(text), must(signing.SMTP(agenttest.Stranger, text, "app@example.com", "mary@example.com"))} {
		verified := must(verifying.SMTP(agenttest.Stranger, got.To(t, "mary@example.com").Text, "app@example.com", "mary@example.com"))
		agenttest.Contains(t, verified.To(t, "mary@example.com").Text, "dkim=pass header.d=example.com")
	}
	_, err := signing.SMTP(agenttest.Stranger, date+date+letter, "app@example.com", "mary@example.com")
	agenttest.Contains(t, fmt.Sprint(err), "55")

	// A client from afar has its mail signed only once the macros tell of a login.
	dater := agent.New("dater", agent.Hooks{OnEndOfHeaders: func(_ context.Context, m *agent.Mail) error {
		return m.Message.Header.Set("Date", mailtest.FixedDate)
	}})
	r, out := connect(t, dater, opendkim)
	defer r.Disconnect(t.Context())
	for _, account := range []string{"", "billing", "billing"} {
		r.Client.Account = account
		mailtest.Must(t, transact(t, r, "mary@example.com"))
		if got := out.Next(t); got.Header.Has("DKIM-Signature") != (account != "") {
			t.Errorf("for the account %q:\n%s", account, got.Raw)
		}
	}
}
