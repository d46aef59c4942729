package queue

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"testing"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/internal/store"
)

// The checksum is made to fit, so that the fuzzer reaches the decoder behind it.
func FuzzDecode(f *testing.F) {
	it := newItem(laneOf(StateReady, "a"), mailtest.Envelope("a@x", "b@y", "c@y"), &envelope.Message{}, time.Unix(1, 0))
	it.keep(sameOutcome(it.env, &envelope.Status{Code: 450, Err: errors.New("cause")}))
	it.env.SetProperty("key", "value")
	it.encode()
	f.Add(it.Data[:len(it.Data)-crc32.Size])
	f.Fuzz(func(t *testing.T, data []byte) {
		data = binary.BigEndian.AppendUint32(slices.Clip(data), crc32.Checksum(data, castagnoli))
		first := decode(store.Claim{Record: store.Record{Data: data}})
		first.encode()
		second := decode(first.Claim)
		if second.encode(); string(second.Data) != string(first.Data) || second.why() != first.why() {
			t.Fatalf("%q came back as %q", first.Data, second.Data)
		}
	})
}
