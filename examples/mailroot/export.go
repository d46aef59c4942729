package main

import (
	"archive/zip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/mailroot/mailroot/queue/admin"
)

type exportCommand struct {
	verbCommand
	To string `required:"" placeholder:"DIR" help:"The directory for the files. It can be another gateway's Replay directory."`
}

func (cmd *exportCommand) Run(ctx context.Context, q *queueCommand) error {
	if cmd.DryRun {
		return q.steer(ctx, "export", cmd.verbRequest())
	}
	return q.connect(ctx, func(c *client) error {
		if err := os.MkdirAll(cmd.To, 0o700); err != nil {
			return fmt.Errorf("--to: %w", err)
		}
		answer, err := c.do(http.MethodPost, "export", cmd.verbRequest())
		if err != nil {
			return err
		}
		if err := errors.Join(unpack(answer.Body, cmd.To), answer.Body.Close()); err != nil {
			return fmt.Errorf("export: %w", err)
		}
		var result admin.Result
		result.Changed, _ = strconv.Atoi(answer.Header.Get("Mailroot-Exported"))
		result.Skipped, _ = strconv.Atoi(answer.Header.Get("Mailroot-Skipped"))
		if q.JSON {
			return json.NewEncoder(os.Stdout).Encode(result)
		}
		showResult("export", result)
		return nil
	})
}

// unpack puts the files of a zip into dir, durably, since the entries may be
// removed from the queue next.
func unpack(zipped io.Reader, dir string) error {
	const writers = 16 // their syncs overlap
	spool, err := os.CreateTemp(dir, ".export-")
	if err != nil {
		return err
	}
	defer func() { _ = errors.Join(spool.Close(), os.Remove(spool.Name())) }()
	size, err := io.Copy(spool, zipped)
	if err != nil {
		return err
	}
	archive, err := zip.NewReader(spool, size)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(writers)
	for _, member := range archive.File {
		group.Go(func() error { return unpackFile(member, dir) })
	}
	if err := group.Wait(); err != nil || runtime.GOOS == "windows" { // which cannot sync a directory
		return err
	}
	handle, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(handle.Sync(), handle.Close())
}

// unpackFile writes under a name that a watcher passes over, and renames.
func unpackFile(member *zip.File, dir string) error {
	content, err := member.Open()
	if err != nil {
		return err
	}
	defer func() { _ = content.Close() }()
	draft, err := os.CreateTemp(dir, ".export-")
	if err != nil {
		return err
	}
	_, err = io.Copy(draft, content)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), filepath.Join(dir, filepath.Base(member.Name)))
	}
	if err != nil {
		_ = os.Remove(draft.Name()) // the first error is the one to report
	}
	return err
}
