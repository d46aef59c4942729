package journal

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/addresses"
	"github.com/mailroot/mailroot/agent/internal/origin"
	"github.com/mailroot/mailroot/envelope"
)

// What the protect package leaves on an envelope.
const (
	obligationEncrypt = "protect.encrypt"
	propertyTemplate  = "protect.template"
)

// A record is what a report has to say about a message and all its forks.
type record struct {
	envelope   *envelope.Envelope // as the categorizer got it
	message    *envelope.Message  // the version to attach
	sender     envelope.Address
	authors    []envelope.Address // of From, and then of Sender
	recipients []recipient        // those that no report has named yet
	forks      []*agent.Mail
	// unprotected is set if a fork that is about to leave still waits for encryption.
	unprotected bool
}

type recipient struct {
	agent.Provenance
	address envelope.Address
	label   string // To, Cc, Bcc or Recipient
}

func senderOf(env *envelope.Envelope) envelope.Address {
	if noted, ok := env.Properties[propertySender]; ok {
		return envelope.Address(noted)
	}
	return cmp.Or(origin.OldSender(env), env.Sender)
}

// responsible returns the sender, or for the null sender the author.
func (r *record) responsible() envelope.Address {
	if r.sender == "" && len(r.authors) > 0 {
		return r.authors[0]
	}
	return r.sender
}

func gather(m *agent.Mail) *record {
	r := &record{sender: senderOf(m.Envelope)}
	r.envelope, r.message = m.Original()
	header := r.message.Header
	r.authors = slices.Concat(origin.OldAuthors(m.Envelope), header.Addresses("From"), header.Addresses("Sender"))

	named, protected := map[string]bool{}, false
	for fork, held := range m.Forks() {
		switch {
		case fork.Required(obligationEncrypt) && held:
			continue // it has no protected form yet, and is reported when it is released
		case fork.Required(obligationEncrypt):
			r.unprotected = true
		case !protected && (fork.Envelope.Properties[propertyTemplate] != "" || isEncrypted(fork.Message) && !isEncrypted(r.message)):
			protected, r.message = true, fork.Message
		}
		r.forks = append(r.forks, fork)
		r.addRecipients(fork, &header, named)
	}
	return r
}

func isEncrypted(msg *envelope.Message) bool {
	kind := strings.ToLower(msg.Header.Get("Content-Type"))
	return strings.HasPrefix(kind, "multipart/encrypted") || strings.Contains(kind, "enveloped-data")
}

// addRecipients adds those of the fork whose digests are not yet in named.
func (r *record) addRecipients(fork *agent.Mail, original *envelope.Header, named map[string]bool) {
	for earlier := range strings.FieldsSeq(fork.Envelope.Properties[propertyRecorded]) {
		named[earlier] = true
	}
	labels := map[string]string{}
	for _, header := range []*envelope.Header{&fork.Message.Header, original} {
		for _, label := range []string{"Cc", "To"} {
			for _, address := range header.Addresses(label) {
				labels[addresses.Fold(address)] = label
			}
		}
	}
	for i, provenance := range fork.Provenance() {
		to := fork.Envelope.Recipients[i]
		key := digest(to.Address)
		if named[key] {
			continue
		}
		named[key] = true
		// ORCPT has the address from before any rewriting.
		label := cmp.Or(labels[addresses.Fold(provenance.Given)], labels[addresses.Fold(envelope.Address(to.Original.Address))], "Bcc")
		if r.envelope.Origin.Anonymous() {
			label = "Recipient"
		}
		r.recipients = append(r.recipients, recipient{provenance, to.Address, label})
	}
}

// mark notes in each fork that its recipients are on record, so that another pass
// through the pipeline reports only new ones.
func (r *record) mark() {
	for _, fork := range r.forks {
		digests := make([]string, len(fork.Envelope.Recipients))
		for i, to := range fork.Envelope.Recipients {
			digests[i] = digest(to.Address)
		}
		fork.Envelope.SetProperty(propertyRecorded, strings.Join(digests, " "))
	}
}

// digest stands for an address in a property, which travels with the other recipients.
func digest(address envelope.Address) string {
	sum := sha256.Sum256([]byte(address.Canonical()))
	return base64.RawURLEncoding.EncodeToString(sum[:9])
}
