// Package product holds what mailroot writes about itself into the mail it
// stamps or makes.
package product

import (
	"os"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
)

// Name and Version stand in Received fields and logs.
const (
	Name    = "mailroot"
	Version = "1.0"
)

var hostname = sync.OnceValue(func() string {
	if name, err := os.Hostname(); err == nil && IsDomain(name) {
		return name
	}
	return "localhost"
})

// Hostname returns the machine's name, or "localhost" if that is no domain.
func Hostname() string { return hostname() }

// IsDomain reports whether name is an ASCII domain or an address literal, and so
// can stand in a trace field, a Message-Id or an SMTP command.
func IsDomain(name string) bool {
	address, err := envelope.ParseAddress("a@" + name)
	return err == nil && address.Local() == "a" && charset.IsASCII(name)
}

// NewID returns a random GUID, for an envelope or a Message-Id.
func NewID() string { return uuid.NewString() }

// Date returns t in the form of RFC 5322, 3.3.
func Date(t time.Time) string { return t.Format("Mon, 2 Jan 2006 15:04:05 -0700") }
