package postgres

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/mailroot/mailroot/internal/store"
)

const (
	// maxPrefetchSize is the largest content that comes with its claim.
	maxPrefetchSize = 32 << 10
	// prefetchBudget is how much of it a node keeps before it asks for no more.
	prefetchBudget = 16 << 20
)

// A stake is a claim as the database knows it.
type stake struct {
	id    store.ID
	token int64
}

func stakeOf(claim store.Claim) stake { return stake{claim.ID, int64(claim.Token)} }

type holding struct {
	token int64
	// content is the message, if it came with the claim, and term is the lease's at that time.
	content *chunk
	term    int
}

// holdings are the claims that the node's callers have. Whatever else the
// database has under the node's name is a stray, left by a reply that was lost or
// a release that failed, and would stay claimed for as long as the node lived.
type holdings struct {
	mu         sync.Mutex
	held       map[store.ID]holding
	awaited    []int64 // the tokens of the calls that are claiming now
	released   []stake // not yet known to the database
	prefetched int
}

// await returns the token for a call that claims, which must end with receive,
// and the size of the largest content that it should fetch.
func (h *holdings) await() (token, prefetchSize int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	token, prefetchSize = rand.Int64(), maxPrefetchSize
	if h.prefetched > prefetchBudget {
		prefetchSize = -1
	}
	h.awaited = append(h.awaited, token)
	return token, prefetchSize
}

func (h *holdings) receive(token int64, term int, rows []claimedRow) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.awaited = slices.DeleteFunc(h.awaited, func(t int64) bool { return t == token })
	if h.held == nil {
		h.held = map[store.ID]holding{}
	}
	for _, row := range rows {
		h.dropContent(row.ID) // of an earlier claim that lapsed
		h.held[row.ID] = holding{token, row.content, term}
		if row.content != nil {
			h.prefetched += len(row.content.data)
		}
	}
}

func (h *holdings) dropContent(id store.ID) {
	if held := h.held[id]; held.content != nil {
		h.prefetched -= len(held.content.data)
		h.held[id] = holding{token: held.token}
	}
}

// take returns the node's claim on a record. Its content is given out only once.
func (h *holdings) take(id store.ID) (held holding, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	held, ok = h.held[id]
	h.dropContent(id)
	return held, ok
}

func (h *holdings) stands(s stake) bool {
	held, ok := h.held[s.id]
	return ok && held.token == s.token
}

func (h *holdings) hasAll(stakes []stake) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !slices.ContainsFunc(stakes, func(s stake) bool { return !h.stands(s) })
}

func (h *holdings) hasAny() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.held) > 0
}

func (h *holdings) drop(s stake) (stood bool) {
	if stood = h.stands(s); stood {
		h.dropContent(s.id)
		delete(h.held, s.id)
	}
	return stood
}

// end forgets claims that have ended in the database.
func (h *holdings) end(stakes ...stake) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range stakes {
		h.drop(s)
	}
}

// release forgets claims that have yet to end in the database.
func (h *holdings) release(claims []store.Claim) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, claim := range claims {
		if s := stakeOf(claim); h.drop(s) {
			h.released = append(h.released, s)
		}
	}
}

// releaseStrays releases those of the database's stakes that no caller has or
// awaits. The list may be stale: releasing a claim that has ended does nothing.
func (h *holdings) releaseStrays(stakes []stake) (found bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range stakes {
		if !h.stands(s) && !slices.Contains(h.awaited, s.token) {
			h.released, found = append(h.released, s), true
		}
	}
	return found
}

func (h *holdings) takeReleased() []stake {
	h.mu.Lock()
	defer h.mu.Unlock()
	released := h.released
	h.released = nil
	return released
}
