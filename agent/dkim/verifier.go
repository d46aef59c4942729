package dkim

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/envelope"
)

const (
	fieldSignature = "DKIM-Signature"
	fieldResults   = "Authentication-Results"
)

// PropertyDomains is the key of the envelope property in which the verifier lists the
// domains whose signatures passed, in lower case and parted by spaces.
const PropertyDomains = "dkim.domains"

// A Resolver looks up keys, as a *[net.Resolver] does.
type Resolver interface {
	// LookupTXT gets a name that ends in a dot. For a name that has no record it returns
	// nothing, or a *[net.DNSError] with IsNotFound. Any other error is temporary.
	LookupTXT(ctx context.Context, name string) ([]string, error)
}

// VerifierConfig holds the settings of the verifier. The zero value works.
type VerifierConfig struct {
	// Hostname is the name under which results are given, and which readers of them
	// trust. The default is the machine's name.
	Hostname string
	// Resolver is [net.DefaultResolver] by default.
	Resolver Resolver
	// Timeout is the deadline for each look-up. The default is 5 s; negative means none.
	Timeout time.Duration
	// MaxSignatures is how many are checked, from the top. Each costs a look-up and a
	// pass over the body. The default is 5; negative means no limit.
	MaxSignatures int
	// Directories also verifies Pickup and Replay mail.
	Directories bool
}

// NewVerifier returns the agent "dkim-verifier". On OnEndOfHeaders it removes the
// Authentication-Results that came with the message and bear its name. On OnEndOfData it
// checks the message as it arrived, whatever earlier agents changed, and stamps its own.
// With Directories it does both on OnSubmittedMessage.
func NewVerifier(config VerifierConfig) (agent.Agent, error) {
	v := &verifier{config}
	if v.Hostname == "" {
		v.Hostname, _ = os.Hostname() // a failure is reported below
	}
	if v.Hostname = strings.TrimSuffix(v.Hostname, "."); !isDNSName(v.Hostname) {
		return nil, fmt.Errorf("dkim-verifier: %.300q is not a domain name in ASCII: set Hostname to one", v.Hostname)
	}
	if v.Resolver == nil {
		v.Resolver = net.DefaultResolver
	}
	v.Timeout, v.MaxSignatures = cmp.Or(v.Timeout, 5*time.Second), cmp.Or(v.MaxSignatures, 5)
	hooks := agent.Hooks{OnEndOfHeaders: v.removeForged, OnEndOfData: v.stamp}
	if v.Directories {
		hooks.OnSubmittedMessage = v.onSubmitted
	}
	return agent.New("dkim-verifier", hooks), nil
}

type verifier struct{ VerifierConfig }

func (v *verifier) onSubmitted(ctx context.Context, m *agent.Mail) error {
	_, verified := m.Envelope.Properties[PropertyDomains] // before it was resubmitted
	if channel := m.Envelope.Origin.Channel; verified || channel != envelope.ChannelPickup && channel != envelope.ChannelReplay {
		return nil
	}
	return cmp.Or(v.removeForged(ctx, m), v.stamp(ctx, m))
}

// removeForged spares the results that earlier agents gave (RFC 8601, 5).
func (v *verifier) removeForged(_ context.Context, m *agent.Mail) error {
	_, arrived := m.Original()
	forged := map[string]bool{}
	for f := range arrived.Header.Fields() {
		if f.Is(fieldResults) && (bearsName(f.Value(), v.Hostname) || bearsName(f.Text(), v.Hostname)) {
			forged[f.Raw()] = true
		}
	}
	if len(forged) > 0 {
		m.Message.Header.DeleteFunc(func(f envelope.Field) bool { return forged[f.Raw()] })
		m.Record("remove", "the message came with "+fieldResults+" in the name of "+v.Hostname)
	}
	return nil
}

func (v *verifier) stamp(ctx context.Context, m *agent.Mail) error {
	results := agent.State[[]result](m) // one check serves every fork
	if *results == nil {
		_, arrived := m.Original()
		var err error
		if *results, err = v.verify(ctx, arrived); err != nil {
			return fmt.Errorf("verify the signatures: %w", err)
		}
	}
	var texts, domains []string
	for _, r := range *results {
		if texts = append(texts, r.String()); r.value == resultPass && !slices.Contains(domains, r.domain) {
			domains = append(domains, r.domain)
		}
	}
	summary := strings.Join(texts, "; ")
	m.Envelope.SetProperty(PropertyDomains, strings.Join(domains, " "))
	m.Record("stamp", summary)
	return m.Message.Header.Prepend(fieldResults, v.Hostname+"; "+summary)
}
