//go:build !linux && !darwin && !windows

package durable

import "errors"

func renameExclusive(_, _ string) error { return errors.ErrUnsupported }
