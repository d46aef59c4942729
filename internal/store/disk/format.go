package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/mailroot/mailroot/internal/store"
)

// formatVersion 1 is a directory of these files. Integers are big-endian, times
// are microseconds since 1970, and checksums are CRC-32C.
//
//	queue.db     bbolt, with the buckets
//	  meta       "version" and "depth" → 8 bytes
//	  records    id → state, NUL, hop, NUL, due, queued, checksum of those, data
//	  due        state, NUL, hop, NUL, due, id → queued
//	  content    id → in a file? (1 byte), size, checksum, the message unless in a file
//	  receipts   key → time
//	  suspended  hop → nothing
//	messages/ID  a message over maxInlineSize
//	done         ids of delivered messages; see doneRing
//	lock         empty, and locked by the process that has the queue open
const formatVersion = 1

const (
	dbName    = "queue.db"
	draftName = "queue.db.new"
	filesName = "messages"
	doneName  = "done"
	lockName  = "lock"

	maxInlineSize = 64 << 10
	// pageSize holds several small messages, as bbolt makes a system call for each page.
	pageSize = 16 << 10
	// growthStep is added whenever the file is too small, which costs one more sync.
	growthStep = 2 << 20
)

const (
	metaBucket      = "meta"
	recordsBucket   = "records"
	dueBucket       = "due"
	contentBucket   = "content"
	receiptsBucket  = "receipts"
	suspendedBucket = "suspended"

	versionKey = "version"
	depthKey   = "depth"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func createBuckets(tx *bolt.Tx) error {
	for _, name := range []string{metaBucket, recordsBucket, dueBucket, contentBucket, receiptsBucket, suspendedBucket} {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	return buckets{tx}.setNumber(versionKey, formatVersion)
}

func checkVersion(b buckets) error {
	if b.in(metaBucket) == nil || b.number(versionKey) < 1 {
		return errors.New(dbName + " is not a mailroot queue")
	}
	if version := b.number(versionKey); version > formatVersion {
		return fmt.Errorf("%w (it has format %d, and this release reads up to %d)", store.ErrTooNew, version, formatVersion)
	}
	return nil
}

func appendTime(out []byte, t time.Time) []byte {
	return binary.BigEndian.AppendUint64(out, uint64(max(t.UnixMicro(), 0)))
}

func readTime(in []byte) time.Time {
	if len(in) < 8 {
		return time.Time{}
	}
	return time.UnixMicro(int64(binary.BigEndian.Uint64(in)))
}

func appendLane(out []byte, lane store.Lane) []byte {
	return append(append(append(append(out, lane.State...), 0), lane.Hop...), 0)
}

// cutLane reads a lane, reusing the strings of likely where they are the same.
func cutLane(in []byte, likely store.Lane) (lane store.Lane, rest []byte) {
	state, rest, _ := bytes.Cut(in, []byte{0})
	hop, rest, _ := bytes.Cut(rest, []byte{0})
	if string(state) == likely.State && string(hop) == likely.Hop {
		return likely, rest
	}
	return store.Lane{State: string(state), Hop: string(hop)}, rest
}

func dueKey(r store.Record) []byte {
	key := make([]byte, 0, len(r.Lane.State)+len(r.Lane.Hop)+2+8+len(r.ID))
	return append(appendTime(appendLane(key, r.Lane), r.Due), r.ID[:]...)
}

// decodeDue returns all of a record but its Data.
func decodeDue(key, value []byte, likely store.Lane) (r store.Record, ok bool) {
	lane, rest := cutLane(key, likely)
	if len(rest) != 8+len(r.ID) {
		return r, false
	}
	return store.Record{ID: store.ID(rest[8:]), Lane: lane, Due: readTime(rest), Queued: readTime(value)}, true
}

func encodeRecord(r store.Record) []byte {
	value := make([]byte, 0, len(r.Lane.State)+len(r.Lane.Hop)+2+8+8+4+len(r.Data))
	value = appendTime(appendTime(appendLane(value, r.Lane), r.Due), r.Queued)
	return append(binary.BigEndian.AppendUint32(value, crc32.Checksum(value, castagnoli)), r.Data...)
}

// decodeRecord returns a record whose Data still lies in value. If it is not
// intact, Data is all of value, which will fail the queue's own checksum.
func decodeRecord(id store.ID, value []byte, likely store.Lane) (r store.Record, intact bool) {
	lane, rest := cutLane(value, likely)
	if len(rest) < 20 || binary.BigEndian.Uint32(rest[16:]) != crc32.Checksum(value[:len(value)-len(rest)+16], castagnoli) {
		return store.Record{ID: id, Data: value}, false
	}
	return store.Record{ID: id, Lane: lane, Due: readTime(rest), Queued: readTime(rest[8:]), Data: rest[20:]}, true
}

const contentHeadSize = 1 + 8 + 4

// A contentHead starts each value of the content bucket.
type contentHead struct {
	inFile   bool
	size     int64
	checksum uint32
}

func (h contentHead) put(value []byte) {
	if h.inFile {
		value[0] = 1
	}
	binary.BigEndian.PutUint64(value[1:], uint64(h.size))
	binary.BigEndian.PutUint32(value[9:], h.checksum)
}

func decodeContent(value []byte) (head contentHead, inline []byte, ok bool) {
	if len(value) < contentHeadSize {
		return head, nil, false
	}
	head = contentHead{value[0] == 1, int64(binary.BigEndian.Uint64(value[1:])), binary.BigEndian.Uint32(value[9:])}
	return head, value[contentHeadSize:], true
}
