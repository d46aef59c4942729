package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/term"

	"github.com/mailroot/mailroot/agent/smtpd"
)

// maxPassword is all that bcrypt reads.
const maxPassword = 72

// accounts checks logins against bcrypt hashes. Names match in any letter case.
type accounts struct {
	hashes map[string][]byte
	// decoy is checked for an unknown name, so that it takes as long as a known one.
	decoy []byte
	// checking keeps a flood of guesses from taking every processor.
	checking chan struct{}
}

func newAccounts(hashes map[string]string) (*accounts, error) {
	a := &accounts{hashes: map[string][]byte{}, checking: make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 1))}
	for name, hash := range hashes {
		if _, err := bcrypt.Cost([]byte(hash)); err != nil {
			return nil, fmt.Errorf("the account %q needs a bcrypt hash, as mailroot hash-password prints", name)
		}
		if a.hashes[strings.ToLower(name)] != nil {
			return nil, fmt.Errorf("the account %q is given twice", name)
		}
		a.hashes[strings.ToLower(name)], a.decoy = []byte(hash), []byte(hash)
	}
	return a, nil
}

func (a *accounts) Authenticate(ctx context.Context, username, password string) (string, error) {
	select {
	case a.checking <- struct{}{}:
		defer func() { <-a.checking }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	account := strings.ToLower(username)
	hash, known := a.hashes[account]
	if !known {
		hash = a.decoy
	}
	if bcrypt.CompareHashAndPassword(hash, []byte(password)) != nil || !known || len(password) > maxPassword {
		return "", smtpd.ErrBadCredentials
	}
	return account, nil
}

type hashPasswordCommand struct{}

func (hashPasswordCommand) Run() error {
	password, err := readPassword()
	if err != nil {
		return err
	}
	if password == "" || len(password) > maxPassword {
		return usagef("a password has 1 to %d bytes", maxPassword)
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	if err == nil {
		fmt.Println(string(hash))
	}
	return err
}

func readPassword() (string, error) {
	if isTerminal(os.Stdin) {
		fmt.Fprint(os.Stderr, "Password: ")
		defer fmt.Fprintln(os.Stderr)
		password, err := term.ReadPassword(int(os.Stdin.Fd()))
		return string(password), err
	}
	line, err := bufio.NewReader(io.LimitReader(os.Stdin, 2*maxPassword)).ReadString('\n')
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return strings.TrimRight(line, "\r\n"), err
}
