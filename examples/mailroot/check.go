package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/pickup"
)

type checkCommand struct {
	Replay bool     `help:"Read the files as the Replay directory would."`
	IIS    bool     `name:"iis" help:"Un-stuff leading dots, as run --iis does."`
	Config string   `placeholder:"FILE" help:"Take the limits and names from this configuration."`
	Files  []string `arg:"" name:"file" help:"The files to check."`
}

func (cmd *checkCommand) Run() error {
	c, err := readConfig(cmd.Config)
	if err != nil {
		return err
	}
	c.IIS = c.IIS || cmd.IIS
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

func checkFile(out io.Writer, parser pickup.FileParser, path string) error {
	info, err := os.Stat(path) // before opening, which would block on a pipe
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("it is not a regular file")
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	env, msg, err := parser.ParseAt(checkedFile{file, out}, info.Size())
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
