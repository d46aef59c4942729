// Mailroot is a complete mail gateway, built on the library's public API alone.
//
//	mailroot run --root mail --smarthost smtp.example.com:587
//
// It takes mail from Pickup and Replay directories and over SMTP, queues it, and
// delivers it by SMTP, into a drop directory or into Maildirs. Run "mailroot --help"
// for the commands, and see docs/configuration.md for the settings.
package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"reflect"
	"syscall"

	"github.com/alecthomas/kong"
)

type commands struct {
	Run          runCommand          `cmd:"" help:"Run the gateway."`
	Check        checkCommand        `cmd:"" help:"Show what would be made of files, without sending them."`
	Queue        queueCommand        `cmd:"" help:"Inspect and steer the queue of a gateway, running or stopped."`
	Pipeline     pipelineCommand     `cmd:"" help:"Inspect and steer its agents."`
	Track        trackCommand        `cmd:"" help:"Find a message's history in the tracking log."`
	HashPassword hashPasswordCommand `cmd:"" help:"Hash a password from standard input, for a listener's account."`
}

// A usageError is a mistake on the command line or in the configuration.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) (exitCode int) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal then ends the process at once

	// A reader of the output or the log that goes away must not cut short the work or the clearing up.
	signal.Ignore(syscall.SIGPIPE)

	parser := kong.Must(&commands{}, kong.Name("mailroot"), kong.BindTo(ctx, (*context.Context)(nil)),
		kong.Description("A mail gateway with Pickup and Replay directories, agents and a durable queue."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}))
	command, err := parser.Parse(args)
	if err == nil {
		err = refuseEmptyFlags(command)
	}
	if err != nil {
		err = usagef("%w; see mailroot --help", err)
	} else {
		if name := command.Selected().Name; name == "check" || name == "hash-password" {
			stop() // they may wait for input, and have nothing to finish
		}
		err = command.Run()
	}
	if err == nil {
		return 0
	}
	if failure, ok := errors.AsType[*fs.PathError](err); ok && failure.Path == os.Stdout.Name() && errors.Is(err, syscall.EPIPE) {
		return 1 // the reader has had enough
	}
	fmt.Fprintln(os.Stderr, "mailroot:", printableLines(err.Error()))
	if _, ok := errors.AsType[usageError](err); ok {
		return 2
	}
	return 1
}

// refuseEmptyFlags keeps an unset shell variable from choosing a default, such as
// the drop directory in place of a smart host.
func refuseEmptyFlags(command *kong.Context) error {
	for _, step := range command.Path {
		if step.Flag == nil {
			continue
		}
		value := reflect.ValueOf(command.FlagValue(step.Flag))
		if kind := value.Kind(); (kind == reflect.String || kind == reflect.Slice) && value.Len() == 0 {
			return fmt.Errorf("--%s is empty", step.Flag.Name)
		}
	}
	return nil
}
