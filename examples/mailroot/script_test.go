package main

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestScripts(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{Dir: "testdata", Cmds: map[string]func(*testscript.TestScript, bool, []string){
		// exits CODE COMMAND...
		"exits": func(ts *testscript.TestScript, _ bool, args []string) {
			err := ts.Exec(args[1], args[2:]...)
			if exit, ok := errors.AsType[*exec.ExitError](err); !ok || strconv.Itoa(exit.ExitCode()) != args[0] {
				ts.Fatalf("ended with %v, want %s", err, args[0])
			}
		},
		// holds DIR COUNT PATTERN: the directory has so many entries, and one of them matches.
		"holds": func(ts *testscript.TestScript, _ bool, args []string) {
			paths, err := filepath.Glob(filepath.Join(ts.MkAbs(args[0]), "*"))
			ts.Check(err)
			var all []byte
			for _, path := range paths {
				data, _ := os.ReadFile(path)
				all = append(all, data...)
			}
			if strconv.Itoa(len(paths)) != args[1] || !regexp.MustCompile(args[2]).Match(all) {
				ts.Fatalf("%d entries, with\n%s", len(paths), all)
			}
		},
	}})
}
