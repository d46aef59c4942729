package postgres

import (
	"bytes"
	"context"
	"net"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/mailroot/mailroot/internal/mailtest"
)

// A link is the network between one node and the cluster.
type link struct {
	// down breaks every connection that is used, and silent swallows what is sent.
	down, silent atomic.Bool
	// fatalReply, once, breaks the connection whose reply holds these bytes, after
	// the server has finished with the request.
	fatalReply atomic.Pointer[[]byte]
}

// link returns a new link, and settings that lead through it.
func (f *fixture) link() (*link, Config) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	mailtest.Must(f, err)
	l, config := &link{}, f.config
	config.URL = strings.Replace(config.URL, f.cluster.Addr, listener.Addr().String(), 1)

	ctx, cancel := context.WithCancel(context.Background())
	var tasks sync.WaitGroup
	f.Cleanup(func() {
		cancel()
		_ = listener.Close()
		tasks.Wait()
	})
	tasks.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			tasks.Go(func() { l.serve(ctx, client, f.cluster.Addr) })
		}
	})
	return l, config
}

func (l *link) serve(ctx context.Context, client net.Conn, addr string) {
	server, err := net.Dial("tcp", addr)
	if err != nil {
		_ = client.Close()
		return
	}
	hangUp := func() { _, _ = client.Close(), server.Close() }
	defer context.AfterFunc(ctx, hangUp)()
	var directions sync.WaitGroup
	directions.Go(func() { defer hangUp(); l.carry(server, client, false) })
	directions.Go(func() { defer hangUp(); l.carry(client, server, true) })
	directions.Wait()
}

func (l *link) carry(to, from net.Conn, isReply bool) {
	const readyForQuery = "Z\x00\x00\x00\x05I"
	buffer, doomed := make([]byte, 64<<10), false
	for {
		size, err := from.Read(buffer)
		data := buffer[:size]
		if fatal := l.fatalReply.Load(); isReply && fatal != nil && bytes.Contains(data, *fatal) {
			doomed = l.fatalReply.CompareAndSwap(fatal, nil)
		}
		if err != nil || l.down.Load() || doomed && bytes.HasSuffix(data, []byte(readyForQuery)) {
			return
		}
		if !doomed && !l.silent.Load() {
			_, _ = to.Write(data) // the other direction sees the failure
		}
	}
}
