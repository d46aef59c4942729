// Package firewall knows which header fields must not cross a boundary of trust.
package firewall

import (
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

// IsOrganization reports whether f carries the verdicts of an organization's own
// servers, which outsiders may neither see nor forge.
func IsOrganization(f envelope.Field) bool {
	return charset.HasPrefixFold(f.Name(), "X-MS-Exchange-Organization-") || charset.HasPrefixFold(f.Name(), "X-MS-Exchange-Forest-")
}

// IsRouting reports whether f records the path that a message took.
func IsRouting(f envelope.Field) bool {
	return f.Is("Received") || charset.HasPrefixFold(f.Name(), "Resent-")
}

// IsBlind reports whether f names recipients that the others must not learn of,
// or holds a login.
func IsBlind(f envelope.Field) bool {
	return f.Is("Bcc") || f.Is("Resent-Bcc") || f.Is("X-Receiver") || f.Is("X-AuthLogin") || f.Is("X-AuthPassword")
}
