package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/mailroot/mailroot/internal/receipt"
	"github.com/mailroot/mailroot/internal/store"
)

// buckets is a transaction that keeps records, their index and their content in step.
type buckets struct{ tx *bolt.Tx }

func (b buckets) in(name string) *bolt.Bucket {
	bucket := b.tx.Bucket([]byte(name))
	if bucket != nil && name != receiptsBucket {
		bucket.FillPercent = 1 // keys arrive in order, so room left in a page is never used
	}
	return bucket
}

func (b buckets) number(key string) int64 {
	if value := b.in(metaBucket).Get([]byte(key)); len(value) == 8 {
		return int64(binary.BigEndian.Uint64(value))
	}
	return 0
}

func (b buckets) setNumber(key string, n int64) error {
	return b.in(metaBucket).Put([]byte(key), binary.BigEndian.AppendUint64(nil, uint64(n)))
}

func (b buckets) depth() int64 { return b.number(depthKey) }

func (b buckets) has(id store.ID) bool { return b.in(recordsBucket).Get(id[:]) != nil }

// record returns a record that outlives the transaction.
func (b buckets) record(id store.ID) (store.Record, bool) {
	value := b.in(recordsBucket).Get(id[:])
	if value == nil {
		return store.Record{}, false
	}
	r := b.decode(id, value, store.Lane{})
	r.Data = bytes.Clone(r.Data)
	return r, true
}

// decode falls back on a search of the index, which knows a damaged record's lane.
func (b buckets) decode(id store.ID, value []byte, likely store.Lane) store.Record {
	r, intact := decodeRecord(id, value, likely)
	if intact {
		return r
	}
	cursor := b.in(dueBucket).Cursor()
	for key, queued := cursor.First(); key != nil; key, queued = cursor.Next() {
		if bytes.HasSuffix(key, id[:]) {
			r, _ = decodeDue(key, queued, likely)
			break
		}
	}
	r.ID, r.Data = id, value
	return r
}

func (b buckets) put(r store.Record) error {
	return errors.Join(
		b.in(recordsBucket).Put(r.ID[:], encodeRecord(r)),
		b.in(dueBucket).Put(dueKey(r), appendTime(nil, r.Queued)))
}

// remove deletes r, and reports whether it was there and had a file.
func (b buckets) remove(r store.Record) (removed, hadFile bool, err error) {
	head, _, _ := decodeContent(b.in(contentBucket).Get(r.ID[:]))
	return b.has(r.ID), head.inFile, errors.Join(
		b.in(recordsBucket).Delete(r.ID[:]),
		b.in(dueBucket).Delete(dueKey(r)),
		b.in(contentBucket).Delete(r.ID[:]))
}

func (b buckets) receiptsBefore(cutoff time.Time) []receipt.Key {
	var keys []receipt.Key
	cursor := b.in(receiptsBucket).Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		if len(key) == len(receipt.Key{}) && readTime(value).Before(cutoff) {
			keys = append(keys, receipt.Key(key))
		}
	}
	return keys
}
