package main

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

type checkCommand struct {
	Replay bool     `help:"Read the files as the Replay directory would."`
	IIS    bool     `name:"iis" help:"Un-stuff leading dots, as run --iis does."`
	Config string   `placeholder:"FILE" help:"Take the limits and names from this configuration."`
	Files  []string `arg:"" name:"file" help:"The files to check; - is standard input."`
}

func (cmd *checkCommand) Run() error {
	c, err := readConfig(cmd.Config)
	if err != nil {
		return err
	}
	c.IIS = c.IIS || cmd.IIS
	if err := cmp.Or(c.checkNames(), c.checkParsers()); err != nil {
		return usageError{err}
	}
	var parser pickup.FileParser = c.pickupParser()
	if cmd.Replay {
		parser = c.replayParser()
	}
	out, refused := bufio.NewWriter(os.Stdout), 0
	for i, path := range cmd.Files {
		if i > 0 {
			fmt.Fprintln(out)
		}
		fmt.Fprintf(out, "File:      %s\n", printable(path))
		if err := checkFile(out, parser, path); err != nil {
			describeRefusal(out, err)
			refused++
		}
	}
	if err := out.Flush(); err != nil || refused == 0 {
		return err
	}
	return fmt.Errorf("%d of %d files would not be sent", refused, len(cmd.Files))
}

// A checkedFile takes the parser's warnings.
type checkedFile struct {
	io.ReaderAt
	out io.Writer
}

func (f checkedFile) Warn(text string) { fmt.Fprintf(f.out, "Warning:   %s\n", printable(text)) }

// contentOf leaves a regular file where it is, and reads a pipe into memory.
func contentOf(file *os.File) (io.ReaderAt, int64, error) {
	const maxPiped = 256 << 20
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, 0, err
	case info.Mode().IsRegular():
		return file, info.Size(), nil
	case file != os.Stdin && info.Mode()&os.ModeNamedPipe == 0:
		return nil, 0, errors.New("it is not a regular file or a pipe")
	}
	data, err := io.ReadAll(io.LimitReader(file, maxPiped+1))
	if len(data) > maxPiped {
		err = fmt.Errorf("a pipe can bring only %d MiB; save it as a file", maxPiped>>20)
	}
	return bytes.NewReader(data), int64(len(data)), err
}

func checkFile(out io.Writer, parser pickup.FileParser, path string) (err error) {
	file := os.Stdin
	if path != "-" && path != os.Stdin.Name() {
		// O_NONBLOCK, or a named pipe that has no writer would never open.
		if file, err = os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0); err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
	}
	content, size, err := contentOf(file)
	if err != nil {
		return err
	}
	env, msg, err := parser.ParseAt(checkedFile{content, out}, size)
	if err != nil {
		return err
	}
	describeEnvelope(out, env)
	fmt.Fprintln(out)
	if !isTerminal(os.Stdout) {
		_, err = msg.WriteTo(out)
		return err
	}
	var text strings.Builder
	_, err = msg.WriteTo(&text)
	fmt.Fprint(out, printableLines(text.String()))
	return err
}

func describeRefusal(out io.Writer, err error) {
	fmt.Fprintf(out, "Refused:   %s\n", printable(err.Error()))
	refusal, ok := errors.AsType[*envelope.Refusal](err)
	switch {
	case ok && refusal.Envelope != nil:
		fmt.Fprintf(out, "Outcome:   a report to <%s>\n", printable(string(refusal.Sender)))
	case ok:
		fmt.Fprintln(out, "Outcome:   badmail")
	}
}

func describeEnvelope(out io.Writer, env *envelope.Envelope) {
	line := func(label, text string, params ...envelope.Param) {
		for _, p := range params {
			if p.Value != "" {
				text += " " + p.Name + "=" + p.Value
			}
		}
		fmt.Fprintf(out, "%-10s %s\n", label+":", printable(strings.TrimSpace(text)))
	}
	type param = envelope.Param
	line("Sender", "<"+string(env.Sender)+">", append([]param{{Name: "BODY", Value: string(env.Body)}, {Name: "RET", Value: string(env.Return)},
		{Name: "ENVID", Value: env.EnvID}, {Name: "AUTH", Value: env.Auth}}, env.Params...)...)
	for _, r := range env.Recipients {
		original := strings.Trim(r.Original.Type+";"+r.Original.Address, ";")
		line("Recipient", "<"+string(r.Address)+">", append([]param{{Name: "NOTIFY", Value: r.Notify.String()}, {Name: "ORCPT", Value: original}}, r.Params...)...)
	}
	for _, text := range env.InvalidRecipients {
		line("Invalid", text+" (the sender gets a 5.1.3 report)")
	}
	if o := env.Origin; o.CreatedBy != "" {
		line("Origin", "", param{Name: "source", Value: o.Source}, param{Name: "creator", Value: o.CreatedBy},
			param{Name: "helo", Value: o.Helo}, param{Name: "ip", Value: o.IP.String()}, param{Name: "account", Value: o.Account})
	}
}
