package claim

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/mailroot/mailroot/internal/durable"
)

// DraftSuffix ends the name of a note while it is being written.
const DraftSuffix = ".new"

const maxNoteSize = 64 << 20

// ErrForeign means that a note was not written by this account.
var ErrForeign = errors.New("belongs to another account")

// WriteNote durably replaces a small file of the taker's own. Whoever calls it
// must hold the claim that the note is about.
func (d *Dir) WriteNote(name string, data []byte) error {
	if err := d.before(OpWrite, name); err != nil {
		return err
	}
	draft := d.Path(name + DraftSuffix)
	_ = os.Remove(draft) // left by a crash; if it stays, the next step says so
	return durable.Replace(draft, d.Path(name), 0o600, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// ReadNote returns what WriteNote wrote. Anyone who can drop mail can put a file
// in its place, so one that this account does not own fails with [ErrForeign].
func (d *Dir) ReadNote(name string) ([]byte, error) {
	_, err := d.Stat(name)
	var f *File
	if err == nil {
		f, err = d.Open(name)
	}
	if errors.Is(err, ErrIrregular) || errors.Is(err, fs.ErrPermission) {
		err = d.describe(OpRead, name, ErrForeign)
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if !f.ours() {
		return nil, d.describe(OpRead, name, ErrForeign)
	}
	if f.info.Size > maxNoteSize {
		return nil, d.describe(OpRead, name, fmt.Errorf("larger than %d bytes", maxNoteSize))
	}
	data := make([]byte, f.info.Size)
	if n, err := f.ReadAt(data, 0); n < len(data) {
		return nil, err
	}
	return data, nil
}

// RemoveNote deletes a note, if it is there.
func (d *Dir) RemoveNote(name string) error {
	if err := d.before(OpRemove, name); err != nil {
		return err
	}
	if err := os.Remove(d.Path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
