package postgres

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/store"
)

// chunkSize is the size of all but the last of a message's chunks.
const chunkSize = 256 << 10

type chunk struct {
	checksum int32
	data     []byte
}

// checksum covers a chunk's place too, so that one message's bytes cannot pass for another's.
func checksum(id store.ID, number int, data []byte) int32 {
	castagnoli := crc32.MakeTable(crc32.Castagnoli) // made only once
	place := binary.BigEndian.AppendUint32(id[:], uint32(number))
	return int32(crc32.Update(crc32.Checksum(place, castagnoli), castagnoli, data))
}

func (c chunk) intact(id store.ID, number int) bool {
	return c.checksum == checksum(id, number, c.data)
}

func chunkCount(size int64) int { return int(max((size+chunkSize-1)/chunkSize, 1)) }

func readChunk(a *store.Addition, number int) (chunk, error) {
	start := int64(number) * chunkSize
	data, err := a.Content.Slice(start, start+chunkSize).Bytes()
	return chunk{checksum(a.ID, number, data), data}, err
}

// Content implements store.Store. It checks the whole message first, so that no
// part of a damaged one is ever sent.
//
// If the node's claim on the message was taken over, the error is ErrClaimLost:
// a node that wakes from a pause must not deliver what another now has.
func (n *node) Content(ctx context.Context, id store.ID) (store.Content, error) {
	held, claimed := n.holdings.take(id)
	if term, sure := n.lease.current(); held.content != nil && sure && term == held.term && held.content.intact(id, 0) {
		return inMemory(held.content.data), nil
	}
	first, err := n.fetchChunk(ctx, id, 0)
	switch {
	case err != nil:
		return store.Content{}, err
	case claimed && first.token.Int64 != held.token:
		return store.Content{}, store.ErrClaimLost
	case int64(len(first.data)) == first.size:
		return inMemory(first.data), nil
	}
	return n.download(ctx, id, first)
}

func inMemory(data []byte) store.Content {
	return store.Content{Body: envelope.NewBody(data), Close: func() {}}
}

// A fetchedChunk comes with its message's size and claim.
type fetchedChunk struct {
	chunk
	size  int64
	token pgtype.Int8
}

func (n *node) fetchChunk(ctx context.Context, id store.ID, number int) (fetchedChunk, error) {
	found, err := collect(ctx, n.db.shared, func(row pgx.CollectableRow) (c fetchedChunk, err error) {
		err = row.Scan(&c.size, &c.token, &c.checksum, &c.data)
		return c, err
	}, `
		SELECT size, token, coalesce(checksum, 0), chunks.data
		FROM messages LEFT JOIN chunks ON chunks.id = $1 AND number = $2 WHERE messages.id = $1`, uuid(id), number)
	if err != nil {
		return fetchedChunk{}, err
	}
	if len(found) == 0 {
		return fetchedChunk{}, store.ErrNotFound
	}
	c := found[0]
	if int64(len(c.data)) != min(c.size-int64(number)*chunkSize, chunkSize) || !c.intact(id, number) {
		return fetchedChunk{}, fmt.Errorf("%w: chunk %d of its content is missing or fails its checksum", store.ErrDamaged, number)
	}
	return c, nil
}

// download copies a large message into a temporary file. So it crosses the network
// once however often it is read, and an outage cannot cut a delivery short.
func (n *node) download(ctx context.Context, id store.ID, first fetchedChunk) (store.Content, error) {
	file, err := os.CreateTemp("", "mailroot-")
	if err != nil {
		return store.Content{}, fmt.Errorf("make room for a large message: %w", err)
	}
	unlinked := os.Remove(file.Name()) == nil // so that a crash leaves nothing; Windows refuses
	content := store.Content{Body: envelope.NewBodyAt(file, first.size), Close: func() {
		if _ = file.Close(); !unlinked {
			_ = os.Remove(file.Name())
		}
	}}
	_, err = file.Write(first.data)
	for number := 1; err == nil && number < chunkCount(first.size); number++ {
		var next fetchedChunk
		if next, err = n.fetchChunk(ctx, id, number); err == nil {
			_, err = file.Write(next.data)
		}
	}
	if err != nil {
		content.Close()
		return store.Content{}, err
	}
	return content, nil
}
