//go:build !linux

package disk

func unmapPages(uintptr, int64) {}
