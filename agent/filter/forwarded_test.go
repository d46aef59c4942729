package filter_test

import (
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent/filter"
)

func TestAForwardedMessageMayBeNamedAfterADomain(t *testing.T) {
	f := must(filter.NewAttachment(filter.AttachmentConfig{}))
	for part, stripped := range map[string]bool{
		"message/rfc822; name=\"Your order at shop.com\"\n\nSubject: a\n\nHello": false,
		"message/rfc822; name=a.com\n\nMZ: a\n\nHello":                           true,
		"message/rfc822; name=a.bat\n\nSubject: a\n\nHello":                      true,
		"text/plain; name=a.com\n\nHello":                                        true,
	} {
		r := newRig(t, f)
		r.smtp(post{text: mixed("Content-Type: " + part)})
		wantEqual(t, part, strings.Contains(strings.Join(r.decisions, "\n"), "strip"), stripped)
	}
}
