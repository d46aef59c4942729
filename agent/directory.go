package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/envelope"
)

// A Directory knows the organization's recipients.
type Directory interface {
	// Lookup returns the entry that has the address as its own or as an alias, or an
	// error that wraps [ErrNotFound]. Any other error is an outage, and defers the
	// mail. It is called from several goroutines at once, with the domain in lower case
	// and, if it is international, spelled as in [Config.Domains].
	Lookup(ctx context.Context, address envelope.Address) (Entry, error)
}

// DirectoryFunc makes a function a [Directory].
type DirectoryFunc func(ctx context.Context, address envelope.Address) (Entry, error)

// Lookup calls f.
func (f DirectoryFunc) Lookup(ctx context.Context, address envelope.Address) (Entry, error) {
	return f(ctx, address)
}

// ErrNotFound means that a directory has no entry for an address.
var ErrNotFound = errors.New("address not found in the directory")

// An Entry is a mailbox or a group.
type Entry struct {
	// Address is the primary address. Empty means the one that was looked up.
	Address envelope.Address
	// Aliases are other addresses of the entry. Only [NewStaticDirectory] needs them.
	Aliases []envelope.Address

	// ForwardTo gets a mailbox's mail in its place, or as well if KeepCopy is set.
	ForwardTo []envelope.Address
	KeepCopy  bool

	// Members get a group's mail. They may be groups, or outside the organization.
	Members []envelope.Address
	// Group marks a group that may have no Members. Mail for an empty one fails.
	Group bool
	// Owner gets the failure reports on a group's members, in place of the sender.
	Owner envelope.Address
	// NoReports means that nobody does.
	NoReports bool
}

func (e *Entry) isGroup() bool { return e.Group || len(e.Members) > 0 }

func (e *Entry) check() error {
	if e.isGroup() && len(e.ForwardTo) > 0 {
		return errors.New("it is a group and also forwards: make the target a member")
	}
	for _, address := range slices.Concat([]envelope.Address{e.Address}, e.Aliases, e.ForwardTo, e.Members) {
		if _, err := envelope.ParseAddress(string(address)); err != nil {
			return err
		}
	}
	return checkSender(e.Owner)
}

func (e Entry) clone() Entry {
	e.Aliases, e.ForwardTo, e.Members = slices.Clone(e.Aliases), slices.Clone(e.ForwardTo), slices.Clone(e.Members)
	return e
}

// NewStaticDirectory returns a directory of the given entries, which ignores letter
// case. It fails if an address is invalid, or belongs to two entries.
func NewStaticDirectory(entries ...Entry) (Directory, error) {
	directory := staticDirectory{}
	for i, entry := range entries {
		if err := entry.check(); err != nil {
			return nil, fmt.Errorf("directory entry %d (%.300s): %w", i+1, entry.Address, err)
		}
		stored := new(entry.clone())
		for _, address := range append([]envelope.Address{entry.Address}, entry.Aliases...) {
			if other := directory[fold(address)]; other != nil && other != stored {
				return nil, fmt.Errorf("directory entry %d (%s): %s already belongs to %s", i+1, entry.Address, address, other.Address)
			}
			directory[fold(address)] = stored
		}
	}
	return directory, nil
}

type staticDirectory map[envelope.Address]*Entry

func (d staticDirectory) Lookup(_ context.Context, address envelope.Address) (Entry, error) {
	if entry := d[fold(address)]; entry != nil {
		return entry.clone(), nil
	}
	return Entry{}, ErrNotFound
}
