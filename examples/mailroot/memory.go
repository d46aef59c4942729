package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// paceCollector has the garbage collector run seldom while the heap is small,
// which saves a tenth of the time of a backlog, and often once it is large, as
// with a thousand clients at once. GOGC or GOMEMLIMIT in the environment wins.
func paceCollector() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(400)
		followLiveHeap(0)
	}
}

// followLiveHeap sets the soft memory limit anew after each collection. A fixed
// one would thrash whenever that much is really in use.
func followLiveHeap(int) {
	const floor, overhead = 48 << 20, 16 << 20
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(live)
	heap, stacks := int64(live[0].Value.Uint64()), int64(live[1].Value.Uint64())
	debug.SetMemoryLimit(max(floor, heap+heap/3+stacks+overhead))
	runtime.AddCleanup(new([64]byte), followLiveHeap, 0)
}
