package rules

import (
	"cmp"

	"github.com/mailroot/mailroot/envelope"
)

// A finding says how a rule fits a branch. In the zero finding it does not.
type finding struct {
	fits bool
	// only holds the recipients that it fits, or is nil for all.
	only map[envelope.Address]bool
	// doubt says what could not be read, if the finding rests on that.
	doubt string
	// assumed is set if that was needed to meet a condition, and not just to rule out
	// an exception.
	assumed bool
}

func (b *branch) examine(r *rule) (f finding, err error) {
	if met, err := b.meetsAll(r.when.cheap, &f); !met {
		return finding{}, err
	}
	if f.only, f.fits, err = b.choose(r); !f.fits {
		return finding{}, err
	}
	for _, exception := range r.unless.cheap {
		if a, err := exception(b); a.met || err != nil {
			return finding{}, err
		}
	}
	if met, err := b.meetsAll(r.when.costly, &f); !met {
		return finding{}, err
	}
	for _, exception := range r.unless.costly {
		a, err := exception(b)
		if a.met || err != nil {
			return finding{}, err
		}
		f.doubt = cmp.Or(f.doubt, a.doubt)
	}
	return f, nil
}

// meetsAll takes a condition that is in doubt as met, and says so in f.
func (b *branch) meetsAll(conditions []test, f *finding) (bool, error) {
	for _, condition := range conditions {
		a, err := condition(b)
		if err != nil || !a.met && a.doubt == "" {
			return false, err
		}
		if !a.met {
			f.doubt, f.assumed = a.doubt, true
		}
	}
	return true, nil
}

// choose returns the recipients that the rule fits, or nil if that is all or none.
func (b *branch) choose(r *rule) (only map[envelope.Address]bool, some bool, err error) {
	if len(r.when.recipient)+len(r.unless.recipient) == 0 {
		return nil, true, nil
	}
	chosen := make([]envelope.Address, 0, 8)
	for i, to := range b.m.Envelope.Recipients {
		if fits, err := b.fitsRecipient(r, i); err != nil {
			return nil, false, err
		} else if fits {
			chosen = append(chosen, to.Address)
		}
	}
	if len(chosen) == 0 || len(chosen) == len(b.m.Envelope.Recipients) {
		return nil, len(chosen) > 0, nil
	}
	only = make(map[envelope.Address]bool, len(chosen))
	for _, address := range chosen {
		only[address] = true
	}
	return only, true, nil
}

func (b *branch) fitsRecipient(r *rule, i int) (bool, error) {
	for _, condition := range r.when.recipient {
		if met, err := condition(b, i); !met || err != nil {
			return false, err
		}
	}
	for _, exception := range r.unless.recipient {
		if met, err := exception(b, i); met || err != nil {
			return false, err
		}
	}
	return true, nil
}
