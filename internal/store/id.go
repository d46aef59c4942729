package store

import (
	"bytes"

	"github.com/google/uuid"
)

// An ID names one record, and is never used again. It is a version 7 UUID, so
// IDs sort by age, and those of one process strictly so.
type ID [16]byte

// NewID returns a new ID.
func NewID() ID { return ID(uuid.Must(uuid.NewV7())) } // crypto/rand does not fail

// ParseID reads what String returns.
func ParseID(text string) (ID, bool) {
	id, err := uuid.Parse(text)
	return ID(id), err == nil
}

// String returns the ID in the usual form of a UUID.
func (id ID) String() string { return uuid.UUID(id).String() }

// Compare orders IDs.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }
