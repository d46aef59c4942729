package store

// Claims is the table of claims for a store that only one process has open. It
// lies in memory, so the claims lapse with the process and cost no write. The
// caller does the locking.
type Claims struct {
	held      map[ID]Claim // without Data
	lastToken uint64
}

// Take claims r, which must not be claimed.
func (c *Claims) Take(r Record) Claim {
	if c.held == nil {
		c.held = map[ID]Claim{}
	}
	c.lastToken++
	claim := Claim{r, c.lastToken}
	c.remember(claim)
	return claim
}

func (c *Claims) remember(claim Claim) {
	claim.Data = nil
	c.held[claim.ID] = claim
}

// Has reports whether the record is claimed.
func (c *Claims) Has(id ID) bool {
	_, claimed := c.held[id]
	return claimed
}

// Stored returns a claimed record as it stands in the store, without its Data.
func (c *Claims) Stored(id ID) Record { return c.held[id].Record }

func (c *Claims) stands(claim Claim) bool {
	held, claimed := c.held[claim.ID]
	return claimed && held.Token == claim.Token
}

// Check returns ErrClaimLost unless every claim of the change stands.
func (c *Claims) Check(change *Change) error {
	for _, claims := range [...][]Claim{change.Update, change.Remove} {
		for _, claim := range claims {
			if !c.stands(claim) {
				return ErrClaimLost
			}
		}
	}
	return nil
}

// Settle ends or renews the claims of a change that was applied.
func (c *Claims) Settle(change *Change) {
	c.Release(change.Remove)
	if !change.KeepClaims {
		c.Release(change.Update)
		return
	}
	for _, claim := range change.Update {
		c.remember(claim)
	}
}

// Release ends those of the claims that still stand.
func (c *Claims) Release(claims []Claim) {
	for _, claim := range claims {
		if c.stands(claim) {
			delete(c.held, claim.ID)
		}
	}
}

// Clear ends all claims.
func (c *Claims) Clear() { clear(c.held) }
