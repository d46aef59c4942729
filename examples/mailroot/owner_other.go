//go:build !unix

package main

import "io/fs"

// ownedByUs is true where new files inherit their directory's permissions.
func ownedByUs(fs.FileInfo) bool { return true }
