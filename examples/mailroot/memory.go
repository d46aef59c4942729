package main

import (
	"os"
	"runtime"
	"runtime/debug"
)

// paceCollector has the garbage collector run less often than by default, which
// saves a tenth of the time of a backlog. A listener with hundreds of clients at
// once needs the memory more, so then it runs more often. GOGC or GOMEMLIMIT in
// the environment wins.
func paceCollector(hasListener bool) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		adjustCollector(hasListener)
	}
}

// adjustCollector has itself called again after each collection.
func adjustCollector(hasListener bool) {
	const relaxed, tight, crowd = 300, 25, 400
	if hasListener && runtime.NumGoroutine() > crowd {
		debug.SetGCPercent(tight)
	} else {
		debug.SetGCPercent(relaxed)
	}
	if hasListener {
		runtime.AddCleanup(new([64]byte), adjustCollector, hasListener)
	}
}
