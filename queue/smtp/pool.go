package smtp

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const maxIdleConnections = 128

// A pool keeps idle connections. It has no goroutine of its own.
type pool struct {
	idleTimeout time.Duration
	closed      atomic.Bool
	quitting    sync.WaitGroup

	mu   sync.Mutex
	idle []*conn // oldest first
}

// take returns the newest connection to a server, so that spare ones expire, or nil.
func (p *pool) take(to server) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, cn := range slices.Backward(p.idle) {
		if cn.server == to {
			p.idle = slices.Delete(p.idle, i, i+1)
			cn.expiry.Stop()
			return cn
		}
	}
	return nil
}

func (p *pool) put(cn *conn) {
	if p.idleTimeout < 0 || !p.keep(cn) {
		cn.quit()
	}
}

func (p *pool) keep(cn *conn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed.Load() {
		return false
	}
	if len(p.idle) == maxIdleConnections {
		p.retire(0)
	}
	cn.used, p.idle = true, append(p.idle, cn)
	if cn.expiry == nil {
		cn.expiry = time.AfterFunc(p.idleTimeout, func() { p.expire(cn) })
	} else {
		cn.expiry.Reset(p.idleTimeout)
	}
	return true
}

func (p *pool) expire(cn *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.idle, cn); i >= 0 {
		p.retire(i)
	}
}

// retire needs the lock.
func (p *pool) retire(i int) {
	cn := p.idle[i]
	p.idle = slices.Delete(p.idle, i, i+1)
	cn.expiry.Stop()
	p.quitting.Go(cn.quit)
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed.Store(true)
	for len(p.idle) > 0 {
		p.retire(len(p.idle) - 1)
	}
	p.mu.Unlock()
	p.quitting.Wait()
}
