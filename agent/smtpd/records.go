package smtpd

import (
	"crypto/tls"
	"encoding/binary"
	"net"
)

// A recordReader lies under TLS, and ends each read near the end of a record. Left to
// read ahead, crypto/tls grows its buffer to several records and keeps it, which would
// be most of a connection's memory. The bytes pass through unchanged.
type recordReader struct {
	net.Conn
	header [5]byte // RFC 8446, 5.1
	have   int     // of the header
	left   int     // of the record's content
}

func serverTLS(socket net.Conn, config *tls.Config) *tls.Conn {
	return tls.Server(&recordReader{Conn: socket}, config)
}

func (r *recordReader) Read(p []byte) (int, error) {
	const opening = 256 // enough for a whole command in one read
	limit := r.left
	if limit == 0 {
		limit = opening
	}
	n, err := r.Conn.Read(p[:min(len(p), limit)])
	for rest := p[:n]; len(rest) > 0; {
		content := min(r.left, len(rest))
		header := copy(r.header[r.have:], rest[content:])
		r.left, r.have, rest = r.left-content, r.have+header, rest[content+header:]
		if r.have == len(r.header) {
			r.left, r.have = int(binary.BigEndian.Uint16(r.header[3:])), 0
		}
	}
	return n, err
}
