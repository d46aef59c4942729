package rules_test

import (
	"testing"

	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
)

func TestARedirectionSendsNobodyTheSameMessageTwice(t *testing.T) {
	redirect := func(from, to envelope.Address, prefix string) rules.Rule {
		return rules.Rule{Name: string(from), When: when{SentTo: addresses{from}}, Then: then{RedirectTo: addresses{to}, PrependSubject: prefix}}
	}
	const bob, eve, cy = "bob@example.com", "eve@example.net", "cy@example.com"
	gateway(t, redirect(eve, bob, "")).Drop(mixed).Expect(t, bob)
	gateway(t, redirect(eve, cy, ""), redirect(bob, cy, "")).Drop(mixed).Expect(t, cy)
	gateway(t, redirect(eve, bob, "For review: ")).Drop(mixed).Expect(t, bob+" "+bob)

	// The copy that is held, or deleted, does not count.
	for _, action := range []then{{Quarantine: true}, {Delete: true}} {
		later := rules.Rule{Name: "later", When: when{SentTo: addresses{bob}}, Then: action}
		gateway(t, later, redirect(eve, bob, "")).Drop(mixed).Expect(t, bob)
	}
}
