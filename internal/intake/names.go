package intake

import (
	"path/filepath"
	"strings"
)

const (
	extMessage = ".eml"
	extClaim   = ".tmp"
	extBadmail = ".bad"
)

func hasExt(name, ext string) bool { return strings.EqualFold(filepath.Ext(name), ext) }

func isClaim(name string) bool { return hasExt(name, extClaim) }

// takes reports whether a file of that name is mail, new or claimed.
func (c *Config) takes(name string) bool {
	if strings.HasPrefix(name, ".") || hasExt(name, extBadmail) {
		return false
	}
	return c.AnyName || hasExt(name, extMessage) || isClaim(name)
}

// stem returns the part of a name that stays the same through a file's life.
func stem(name string) string {
	if hasExt(name, extMessage) || isClaim(name) {
		return strings.TrimSuffix(name, filepath.Ext(name))
	}
	return name
}
