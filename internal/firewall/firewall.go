// Package firewall knows which header fields must not cross a boundary of trust.
package firewall

import (
	"strings"

	"github.com/mailroot/mailroot/envelope"
)

// IsOrganization reports whether f carries the verdicts of an organization's own
// servers, which outsiders may neither see nor forge.
func IsOrganization(f envelope.Field) bool {
	return hasPrefix(f, "X-MS-Exchange-Organization-") || hasPrefix(f, "X-MS-Exchange-Forest-")
}

// IsRouting reports whether f records the path that a message took.
func IsRouting(f envelope.Field) bool { return f.Is("Received") || hasPrefix(f, "Resent-") }

// IsBlind reports whether f names recipients that the others must not learn of,
// or holds a login.
func IsBlind(f envelope.Field) bool {
	return f.Is("Bcc") || f.Is("Resent-Bcc") || f.Is("X-Receiver") || f.Is("X-AuthLogin") || f.Is("X-AuthPassword")
}

func hasPrefix(f envelope.Field, prefix string) bool {
	name := f.Name()
	return len(name) >= len(prefix) && strings.EqualFold(name[:len(prefix)], prefix)
}
