package maildir

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/punycode"
)

// maxName leaves room below the 255 bytes that file systems allow.
const maxName = 128

// Dir returns the Maildir of an address, whether or not it exists. Letters a to z,
// digits, "-", "_", "+" and inner dots stand for themselves, and other bytes are
// written as %xx. It fails only for an invalid address.
func (t Transport) Dir(address envelope.Address) (string, error) {
	address, err := envelope.ParseAddress(string(address))
	if err != nil {
		return "", err
	}
	// Only ASCII is folded: Unicode would make the Kelvin sign a k.
	local, domain := address.Local(), lowerASCII(string(address[len(address.Local())+1:]))
	if !t.CaseSensitive {
		local = lowerASCII(local)
	}
	if ascii, err := punycode.Domain(domain); err == nil {
		domain = ascii
	}
	return filepath.Join(t.Root, fileName(domain), fileName(local)), nil
}

func lowerASCII(text string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, text)
}

// fileName gives different texts names that no file system confuses: they have no
// capitals, nothing for Unicode to normalize, and no dot at either end.
func fileName(text string) string {
	var name []byte
	for i, c := range []byte(text) {
		plain := 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' || c == '+' ||
			c == '.' && i > 0 && i < len(text)-1
		if plain && (i > 0 || !isDevice(text)) {
			name = append(name, c)
		} else {
			name = fmt.Appendf(name, "%%%02x", c)
		}
	}
	if len(name) > maxName {
		return fmt.Sprintf("%s=%x", name[:maxName/4], sha256.Sum256([]byte(text)))
	}
	return string(name)
}

// isDevice reports whether Windows reserves the name, with any extension.
func isDevice(name string) bool {
	switch stem, _, _ := strings.Cut(name, "."); {
	case stem == "con", stem == "prn", stem == "aux", stem == "nul":
		return true
	case len(stem) == 4 && (stem[:3] == "com" || stem[:3] == "lpt"):
		return '0' <= stem[3] && stem[3] <= '9'
	}
	return false
}
