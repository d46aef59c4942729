//go:build !linux

package postgrestest

import "syscall"

func handOver(...string) (*syscall.SysProcAttr, error) { return nil, nil }
