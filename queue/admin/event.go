package admin

import "github.com/mailroot/mailroot/envelope"

// NewEvent returns e in the form that the API gives it.
func NewEvent(e envelope.Event) Event { return newEvent(e) }
