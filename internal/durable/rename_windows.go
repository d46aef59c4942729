package durable

import (
	"os"

	"golang.org/x/sys/windows"
)

// Rename renames a file, and fails with fs.ErrExist rather than replace another.
func Rename(from, to string) error {
	if err := moveFile(from, to); err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return nil
}

func moveFile(from, to string) error {
	source, err := windows.UTF16PtrFromString(from)
	if err != nil {
		return err
	}
	target, err := windows.UTF16PtrFromString(to)
	if err != nil {
		return err
	}
	return windows.MoveFileEx(source, target, windows.MOVEFILE_WRITE_THROUGH)
}
