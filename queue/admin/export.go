package admin

import (
	"archive/zip"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/mailroot/mailroot/queue"
)

// export answers with a zip of Replay files. They are all written before the first
// byte is sent, so that a failure of the store can still be answered as one.
func (h *Handler) export(w http.ResponseWriter, r *http.Request, f queue.Filter) error {
	select { // one at a time, as each may take as much room as the queue
	case h.exporting <- struct{}{}:
		defer func() { <-h.exporting }()
	default:
		return refuse(http.StatusConflict, "another export is under way: try again when it has ended")
	}
	dir, err := os.MkdirTemp(h.cfg.SpoolDir, "mailroot-export-")
	if err != nil {
		return fmt.Errorf("export: %w", err)
	}
	defer func() {
		if err := os.RemoveAll(dir); err != nil {
			h.cfg.Logger.Error("the files of an export were left behind", "dir", dir, "error", err)
		}
	}()
	result, err := h.cfg.Queue.Export(r.Context(), f, dir)
	if err != nil {
		return err
	}
	h.audit(r, "export", "filter", f, "exported", result.Changed)

	header := w.Header()
	header.Set("Content-Type", "application/zip")
	header.Set("Content-Disposition", time.Now().UTC().Format(`attachment; filename="mailroot-20060102-150405.zip"`))
	header.Set("Mailroot-Exported", strconv.Itoa(result.Changed))
	header.Set("Mailroot-Skipped", strconv.Itoa(result.Skipped))
	archive := zip.NewWriter(w)
	if err = archive.AddFS(os.DirFS(dir)); err == nil {
		err = archive.Close()
	}
	if err != nil {
		h.cfg.Logger.Warn("an export was cut short", "client", r.RemoteAddr, "error", err)
		if r.Context().Value(http.ServerContextKey) != nil {
			panic(http.ErrAbortHandler) // the server's way to show the client a broken answer
		}
	}
	return nil
}
