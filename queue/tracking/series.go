package tracking

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	dayLayout  = "20060102"
	timeLayout = "2006-01-02T15:04:05.000Z"
)

// A fileName is the date and number of one file in a series.
type fileName struct {
	day    string
	number int
}

func (n fileName) path(dir, prefix string) string {
	return filepath.Join(dir, fmt.Sprintf("%s%s-%d.log", prefix, n.day, n.number))
}

type logFile struct {
	fileName
	path     string
	size     int64
	modified time.Time
}

// listFiles returns the files of a series, oldest first.
func listFiles(dir, prefix string) ([]logFile, error) {
	entries, err := os.ReadDir(dir)
	var files []logFile
	for _, entry := range entries {
		day, rest, _ := strings.Cut(strings.TrimPrefix(entry.Name(), prefix), "-")
		number, _ := strconv.Atoi(strings.TrimSuffix(rest, ".log"))
		name := fileName{day, number}
		path := name.path(dir, prefix)
		if _, err := time.Parse(dayLayout, day); err != nil || filepath.Base(path) != entry.Name() || !entry.Type().IsRegular() {
			continue
		}
		if info, err := entry.Info(); err == nil { // it may just have been pruned
			files = append(files, logFile{name, path, info.Size(), info.ModTime()})
		}
	}
	slices.SortFunc(files, func(a, b logFile) int { return cmp.Or(cmp.Compare(a.day, b.day), cmp.Compare(a.number, b.number)) })
	return files, err
}

// A series is the files of one log. It opens the current one afresh for each
// batch, so that it may be moved or deleted, or added to by another process.
type series struct {
	dir, prefix string
	cfg         Config
	current     fileName
}

// append returns the lines that it could not write.
func (s *series) append(preamble, lines []byte) (unwritten []byte, err error) {
	if len(lines) == 0 {
		return nil, nil
	}
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return lines, err
	}
	if today := time.Now().UTC().Format(dayLayout); s.current.day != today {
		s.begin(today)
	}
	for {
		n, err := s.appendToCurrent(preamble, lines)
		if lines = lines[n:]; err != nil || len(lines) == 0 {
			return lines, err
		}
		s.current.number++
		s.prune()
	}
}

// begin goes on with the last file of the day, if there is one.
func (s *series) begin(day string) {
	s.current = fileName{day, 1}
	files, _ := listFiles(s.dir, s.prefix) // prune reports a failure
	for _, file := range files {
		if file.day == day {
			s.current = file.fileName
		}
	}
	s.prune()
}

// appendToCurrent writes as many whole lines as the file has room for.
func (s *series) appendToCurrent(preamble, lines []byte) (n int, err error) {
	file, err := os.OpenFile(s.current.path(s.dir, s.prefix), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	size, fresh := info.Size(), info.Size() == 0
	if fresh {
		written, err := file.Write(redate(preamble))
		if err != nil {
			return 0, err
		}
		size = int64(written)
	} else if isTorn(file, size) {
		return 0, nil
	}
	return file.Write(fitting(lines, s.cfg.MaxFileSize-size, fresh))
}

// isTorn reports whether a kill or a full disk cut the last line short. Nothing is
// added after such a line, as it may have left a quote open.
func isTorn(file *os.File, size int64) bool {
	var last [1]byte
	_, err := file.ReadAt(last[:], size-1)
	return err != nil || last[0] != '\n'
}

func fitting(lines []byte, room int64, atLeastOne bool) []byte {
	if int64(len(lines)) <= room {
		return lines
	}
	end := bytes.LastIndexByte(lines[:max(room, 0)], '\n') + 1
	if end == 0 && atLeastOne {
		end = cmp.Or(bytes.IndexByte(lines, '\n')+1, len(lines))
	}
	return lines[:end]
}

func redate(preamble []byte) (out []byte) {
	for line := range bytes.Lines(preamble) {
		if bytes.HasPrefix(line, []byte("#Date:")) {
			line = []byte("#Date: " + time.Now().UTC().Format(timeLayout) + "\r\n")
		}
		out = append(out, line...)
	}
	return out
}

// prune deletes old files, leaving room for the current one to fill.
func (s *series) prune() {
	files, err := listFiles(s.dir, s.prefix)
	total := s.cfg.MaxFileSize
	for _, file := range slices.Backward(files) {
		if file.fileName != s.current {
			total += file.size
		}
		if total > s.cfg.MaxTotalSize || time.Since(file.modified) > s.cfg.MaxAge {
			if failure := os.Remove(file.path); failure != nil && !errors.Is(failure, fs.ErrNotExist) {
				err = failure
			}
		}
	}
	if err != nil {
		s.cfg.Logger.Warn("old log files cannot be deleted", "dir", s.dir, "log", s.prefix, "error", err)
	}
}
