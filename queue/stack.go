package queue

// growStack gives a new goroutine, in one cheap step, the stack that a delivery
// needs. Growing by halves in the middle of deep calls took a twentieth of all time.
//
//go:noinline
func growStack() {
	var frame [9 << 10]byte
	keep(frame[:])
}

//go:noinline
func keep([]byte) {}
