package envelope

import (
	"fmt"
	"strings"
)

// A Refusal is a parser's error for a file that can never be sent as it is. Any
// other error from a parser means that the file could not be read this time.
type Refusal struct {
	// Status gives the cause and the remedy.
	Status *Status
	// File, Line and Field say where the fault is, as far as that is known.
	File  string
	Line  int
	Field string
	// Sender is the file's sender, if it has a usable one.
	Sender Address
	// Envelope and Message are set when the file should go back to Sender in a
	// report: it is well formed, but breaks a limit or has no valid recipient.
	// They hold as much as was read. Without them the file is badmail.
	Envelope *Envelope
	Message  *Message
}

// Error names the place and the cause.
func (r *Refusal) Error() string {
	var parts []string
	if r.File != "" {
		parts = append(parts, r.File)
	}
	if r.Line > 0 {
		parts = append(parts, fmt.Sprintf("line %d", r.Line))
	}
	if r.Field != "" {
		parts = append(parts, r.Field)
	}
	return strings.Join(append(parts, fmt.Sprint(r.Status)), ": ")
}

// Unwrap returns the Status.
func (r *Refusal) Unwrap() error { return r.Status }
