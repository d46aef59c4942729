// Package faulttest stops a child process at each system call that changes a
// file, so that a test can fail that call, kill the child there, or see what a
// power cut would have left.
//
// It works through a seccomp filter that the child puts on itself, so it reaches
// the writes of libraries too, and the product needs no seam for it. It is for
// Linux on amd64 and arm64.
package faulttest
