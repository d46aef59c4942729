package claim

import (
	"errors"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/mailroot/mailroot/internal/durable"
)

// On Windows the open handle is the claim. It shares the file with readers only,
// so it cannot be had while a writer or another taker has one, and keeps both out
// afterwards. The file is renamed and deleted through that same handle.

type dirHandle struct{}

type fileHandle struct {
	handle windows.Handle
	file   *os.File // owns handle
}

func (d *Dir) openDir() error {
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	// The handle is not kept, as it would stop anyone from removing the directory.
	if d.opened, err = dir.Stat(); err == nil && !d.opened.IsDir() {
		err = d.describe(OpOpen, "", windows.ERROR_DIRECTORY)
	}
	return errors.Join(err, dir.Close())
}

// Close closes the directory, which nothing may use afterwards.
func (*Dir) Close() {}

// Remote reports whether writers on another machine could go unnoticed. Sharing
// modes hold over SMB too, so they cannot.
func (*Dir) Remote() bool { return false }

func (d *Dir) openListing() (*os.File, error) { return os.Open(d.path) }

func (d *Dir) sync() error { return durable.SyncDir(d.path) }

func (d *Dir) stat(name string) (Info, error) {
	s, err := os.Lstat(d.literalPath(name))
	if err != nil {
		return Info{}, err
	}
	return Info{Stamp: Stamp{Size: s.Size(), modified: s.ModTime().UnixNano()}, regular: s.Mode().IsRegular()}, nil
}

// literalPath has no length limit, and gives no meaning to a name such as "con".
func (d *Dir) literalPath(name string) string {
	path := strings.TrimSuffix(d.path, `\`) + `\` + name
	switch {
	case strings.HasPrefix(path, `\\?\`), strings.HasPrefix(path, `\\.\`):
		return path
	case strings.HasPrefix(path, `\\`):
		return `\\?\UNC` + path[1:]
	}
	return `\\?\` + path
}

func (f *File) open() error {
	path, err := windows.UTF16PtrFromString(f.dir.literalPath(f.name))
	if err != nil {
		return err
	}
	f.handle, err = windows.CreateFile(path, windows.GENERIC_READ|windows.DELETE, windows.FILE_SHARE_READ,
		nil, windows.OPEN_EXISTING, windows.FILE_FLAG_OPEN_REPARSE_POINT, 0)
	if errors.Is(err, windows.ERROR_SHARING_VIOLATION) || errors.Is(err, windows.ERROR_DELETE_PENDING) {
		return ErrBusy
	}
	if err == nil {
		f.file = os.NewFile(uintptr(f.handle), f.dir.Path(f.name))
	}
	return err
}

func (f *File) stat() (Info, error) {
	mode, err := f.file.Stat() // knows which reparse points are ordinary files
	if err != nil {
		return Info{}, err
	}
	var s windows.ByHandleFileInformation
	if err := windows.GetFileInformationByHandle(f.handle, &s); err != nil {
		return Info{}, err
	}
	return Info{
		Stamp: Stamp{Size: mode.Size(), modified: mode.ModTime().UnixNano()},
		Inode: uint64(s.FileIndexHigh)<<32 | uint64(s.FileIndexLow), regular: mode.Mode().IsRegular(),
		links: s.NumberOfLinks, born: s.CreationTime.Nanoseconds(),
	}, nil
}

// statName need not look at the name: nobody else can change it.
func (f *File) statName(string) (Info, error) { return f.stat() }

func (*File) writers() Writers { return NoWriters }
func (*File) lock() error      { return nil }
func (*File) removable() error { return nil } // the handle has DELETE access
func (f *File) close()         { _ = f.file.Close() }

func (f *File) readAt(p []byte, offset int64) (int, error) { return f.file.ReadAt(p, offset) }

func (f *File) ours() bool {
	descriptor, err := windows.GetSecurityInfo(f.handle, windows.SE_FILE_OBJECT, windows.OWNER_SECURITY_INFORMATION)
	if err != nil || descriptor == nil {
		return false
	}
	owner, _, err := descriptor.Owner()
	if err != nil || owner == nil {
		return false
	}
	if owner.IsWellKnown(windows.WinBuiltinAdministratorsSid) { // owns what an elevated process makes
		return true
	}
	user, err := windows.GetCurrentProcessToken().GetTokenUser()
	return err == nil && owner.Equals(user.User.Sid)
}

func (f *File) rename(_, to string) error {
	path, err := windows.UTF16FromString(f.dir.literalPath(to))
	if err != nil {
		return err
	}
	request := new(struct { // FILE_RENAME_INFO
		replaceIfExists uint32
		rootDirectory   windows.Handle
		nameBytes       uint32
		name            [windows.MAX_LONG_PATH]uint16
	})
	if len(path) > len(request.name) {
		return windows.ERROR_FILENAME_EXCED_RANGE
	}
	copy(request.name[:], path)
	request.nameBytes = uint32(2 * (len(path) - 1))
	size := uint32(unsafe.Offsetof(request.name)) + uint32(2*len(path))
	return windows.SetFileInformationByHandle(f.handle, windows.FileRenameInfo, (*byte)(unsafe.Pointer(request)), size)
}

func (f *File) remove() error {
	flags := uint32(windows.FILE_DISPOSITION_DELETE | windows.FILE_DISPOSITION_POSIX_SEMANTICS |
		windows.FILE_DISPOSITION_IGNORE_READONLY_ATTRIBUTE)
	if windows.SetFileInformationByHandle(f.handle, windows.FileDispositionInfoEx, (*byte)(unsafe.Pointer(&flags)), 4) == nil {
		return nil
	}
	deleteOnClose := byte(1) // all that shares, FAT and older systems know
	return windows.SetFileInformationByHandle(f.handle, windows.FileDispositionInfo, &deleteOnClose, 1)
}
