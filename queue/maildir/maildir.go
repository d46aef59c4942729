package maildir

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/charset"
	"github.com/mailroot/mailroot/internal/durable"
	"github.com/mailroot/mailroot/internal/firewall"
	"github.com/mailroot/mailroot/internal/product"
)

// A Transport writes each recipient's copy of a message into the Maildir
// Root/domain/user. It is safe for concurrent use, also by several processes.
type Transport struct {
	// Root is the directory that holds the mailboxes. It must be set.
	Root string
	// ExistingOnly refuses a recipient who has no directory yet, with 5.1.1. By
	// default one is made, so a mistyped address is not reported.
	ExistingOnly bool
	// CaseSensitive gives Bob@example.com and bob@example.com different mailboxes,
	// on every file system. By default they are one person, as senders expect.
	CaseSensitive bool
}

// Send implements [envelope.Transport]. A recipient is accepted once the copy
// would survive a power cut. Trouble with the root or a full disk wraps
// [envelope.ErrUnavailable].
func (t Transport) Send(ctx context.Context, env *envelope.Envelope, msg *envelope.Message) error {
	if err := t.checkRoot(); err != nil {
		return fmt.Errorf("maildir: %w: %w", envelope.ErrUnavailable, err)
	}
	if _, err := envelope.ParseAddress(string(env.Sender)); err != nil && env.Sender != "" {
		return &envelope.Status{Code: 553, Enhanced: "5.1.7", Text: "The sender's address is invalid", Err: err}
	}
	stored := msg.Clone()
	stored.Header.DeleteFunc(func(f envelope.Field) bool { return f.Is("Return-Path") || hiddenFromMailbox(f) })
	results := make(envelope.RecipientErrors, len(env.Recipients))
	outcomes := map[string]error{} // a mailbox that is named twice gets one copy
	for i, r := range env.Recipients {
		dir, err := t.Dir(r.Address)
		if err != nil {
			results[i] = &envelope.Status{Code: 553, Enhanced: "5.1.3", Text: "The recipient's address is invalid", Err: err}
			continue
		}
		if _, tried := outcomes[dir]; !tried {
			outcomes[dir] = t.deliver(ctx, dir, env.Sender, r.Address, *stored)
		}
		if results[i] = outcomes[dir]; results[i] == nil {
			envelope.TraceDelivery(ctx, envelope.Delivery{Recipients: []envelope.Address{r.Address}, Remote: dir, Final: true})
		}
	}
	switch {
	case !slices.ContainsFunc(results, func(err error) bool { return err != nil }):
		return nil
	case !slices.ContainsFunc(results, func(err error) bool { return !errors.Is(err, envelope.ErrUnavailable) }):
		return results[0]
	}
	return results
}

// checkRoot keeps a missing mount from passing for mailboxes that do not exist.
func (t Transport) checkRoot() error {
	if t.Root == "" {
		return errors.New("set Root to the directory of the mailboxes")
	}
	if t.ExistingOnly {
		_, err := os.Stat(t.Root + string(filepath.Separator))
		return err
	}
	return durable.MkdirAll(t.Root, 0o700)
}

// hiddenFromMailbox lets through, of the organization's own fields, only the
// verdicts that mail readers act on.
func hiddenFromMailbox(f envelope.Field) bool {
	return firewall.IsOrganization(f) && !slices.ContainsFunc(
		[]string{"SCL", "AuthAs", "AuthDomain", "AuthMechanism", "AuthSource", "OriginalArrivalTime", "OriginalSize"},
		func(name string) bool { return f.Is("X-MS-Exchange-Organization-" + name) })
}

func (t Transport) deliver(ctx context.Context, dir string, sender, recipient envelope.Address, msg envelope.Message) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if t.ExistingOnly {
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			return &envelope.Status{Code: 550, Enhanced: "5.1.1", Text: "No such mailbox"}
		}
	}
	err := errors.Join( // RFC 9228 and RFC 5321, 4.4
		msg.Header.Prepend("Delivered-To", string(recipient)),
		msg.Header.Prepend("Return-Path", "<"+string(sender)+">"))
	if err == nil {
		err = makeMailbox(dir)
	}
	if err == nil {
		name := fmt.Sprintf("%d.R%s.%s,S=%d", time.Now().Unix(), rand.Text(), charset.Truncate(product.Hostname(), 64), msg.Size())
		err = durable.Publish(filepath.Join(dir, "tmp", name), filepath.Join(dir, "new", name), 0o600, func(w io.Writer) error {
			_, err := msg.WriteTo(w)
			return err
		})
	}
	return classify(err)
}

// makeMailbox makes tmp last, after syncing all that leads to it. So whoever finds
// tmp knows that the mailbox is durable, even while its maker is still at work.
func makeMailbox(dir string) error {
	_, noTmp := os.Stat(filepath.Join(dir, "tmp"))
	if _, noNew := os.Stat(filepath.Join(dir, "new")); noTmp == nil && noNew == nil {
		return nil
	}
	for _, path := range []string{filepath.Dir(dir), dir, filepath.Join(dir, "cur"), filepath.Join(dir, "new"), filepath.Join(dir, "tmp")} {
		if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		if err := durable.SyncDir(filepath.Dir(path)); err != nil {
			return err
		}
	}
	return nil
}

func classify(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC):
		return &envelope.Status{Code: 452, Enhanced: "4.3.1", Text: "The mail system is full", Err: fmt.Errorf("%w: %w", envelope.ErrUnavailable, err)}
	case errors.Is(err, syscall.EDQUOT):
		return &envelope.Status{Code: 452, Enhanced: "4.2.2", Text: "The mailbox is full", Err: err}
	}
	return &envelope.Status{Code: 451, Enhanced: "4.2.0", Text: "The mailbox cannot be written to", Err: err}
}
