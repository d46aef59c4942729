package dkim_test

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"net"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const letter = "From: App <app@example.com>\nTo: mary@example.com\nSubject: Invoice\n\nPlease pay.\n"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var rsaSigner = sync.OnceValue(func() crypto.Signer { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func rsaKey() dkim.Key { return dkim.Key{Domain: "example.com", Selector: "rsa", Signer: rsaSigner()} }

func edKey(domain string) dkim.Key {
	return dkim.Key{Domain: domain, Selector: "ed", Signer: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
}

type resolverFunc func(ctx context.Context, name string) ([]string, error)

func (f resolverFunc) LookupTXT(ctx context.Context, name string) ([]string, error) {
	return f(ctx, name)
}

// zone returns a resolver that publishes the keys.
func zone(keys ...dkim.Key) dkim.Resolver {
	return resolverFunc(func(_ context.Context, name string) ([]string, error) {
		for _, key := range keys {
			if name == key.Selector+"._domainkey."+key.Domain+"." {
				return []string{must(key.Record())}, nil
			}
		}
		return nil, &net.DNSError{IsNotFound: true}
	})
}

// send returns what a signer's transport gets, or nil.
func send(ctx context.Context, config dkim.SignerConfig, env *envelope.Envelope, msg *envelope.Message) (sent *envelope.Message, err error) {
	keep := envelope.TransportFunc(func(_ context.Context, _ *envelope.Envelope, msg *envelope.Message) error {
		sent = msg
		return nil
	})
	err = must(dkim.NewSigner(config)).Wrap(keep).Send(ctx, env, msg)
	return sent, err
}

func dropped() *envelope.Envelope {
	env := mailtest.Envelope("app@example.com", "mary@example.com")
	env.Origin.Channel = envelope.ChannelPickup
	return env
}

func signed(t testing.TB, text string, keys ...dkim.Key) string {
	return mailtest.Text(t, must(send(t.Context(), dkim.SignerConfig{Keys: keys}, dropped(), mailtest.Message(t, text))))
}

func verifying(config dkim.VerifierConfig) *agent.Pipeline {
	config.Hostname, config.Directories = "gateway.example.com", true
	return must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{must(dkim.NewVerifier(config))}}))
}

// verdict returns the results that the verifier gives a message.
func verdict(t *testing.T, config dkim.VerifierConfig, text string) string {
	results := must(verifying(config).Process(t.Context(), dropped(), mailtest.Message(t, text)))
	return strings.TrimPrefix(results[0].Message.Header.Get("Authentication-Results"), "gateway.example.com; ")
}
