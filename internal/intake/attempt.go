package intake

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"runtime/debug"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/claim"
)

// errUnfinished means that a file is empty or ends inside its header.
var errUnfinished = errors.New("the file is unfinished")

// A deferral is a temporary failure of the parser or the transport, as opposed to
// an obstacle in the file system.
type deferral struct {
	cause       error
	unavailable bool
}

func (d *deferral) Error() string { return d.cause.Error() }

// An attempt is one try at one locked file. Its worker owns the candidate.
type attempt struct {
	*Config
	*candidate
	dir        *claim.Dir
	file       *claim.File
	inode      uint64
	weight     int64
	lastChance bool // if it is unfinished, it is badmail
	probe      bool // of a paused transport

	env      *envelope.Envelope // nil, like msg, if the parser gave none
	msg      *envelope.Message
	identity []byte
	repeat   bool
	progress *progress
	unsaved  bool
	accepted bool // by the transport, for someone
	outage   bool // the last Send deferred every recipient as unavailable

	tried bool  // it got as far as a claim
	sent  bool  // it got as far as the transport
	err   error // nil if the file was deleted or is badmail
}

func (a *attempt) run(ctx context.Context, results chan<- *attempt) {
	returned := false
	defer func() {
		if !returned { // perhaps through runtime.Goexit, as when a test fails in its transport
			a.err = a.postpone(a.panicked("handling a file", recover()), nil)
		}
		a.file.Close()
		a.env, a.msg, a.progress = nil, nil, nil
		results <- a
	}()
	a.err = a.process(ctx)
	returned = true
}

func (a *attempt) process(ctx context.Context) error {
	source := &source{ReaderAt: a.file, name: a.name}
	// Parsing comes before the rename, so that a script that is still appending to
	// an unfinished file finds it under the same name.
	parseErr := a.parse(source)
	refusal, refused := errors.AsType[*envelope.Refusal](parseErr)
	if refused && !a.lastChance && errors.Is(refusal, io.ErrUnexpectedEOF) {
		return errUnfinished
	}
	if err := a.claim(); err != nil {
		return err
	}
	if err := a.loadProgress(); err != nil {
		return a.postpone(err, nil)
	}
	a.announce(source.warnings, refusal)
	switch {
	case parseErr != nil && !refused:
		return a.postpone(parseErr, nil)
	case refused && (a.env == nil || a.msg == nil):
		return a.badmail(refusal.Status, refusal.Error())
	case refused:
		return a.deliver(ctx, refusal.Status)
	}
	return a.deliver(ctx, nil)
}

// A source is a file as a parser sees it.
type source struct {
	io.ReaderAt
	name     string
	warnings []string
}

func (s *source) Name() string { return s.name }

func (s *source) Warn(text string) { s.warnings = append(s.warnings, text) }

func (a *attempt) parse(source *source) (err error) {
	defer a.guard("the parser", &err)
	env, msg, err := a.Parse(source, a.stamp.Size)
	refusal, refused := errors.AsType[*envelope.Refusal](err)
	switch {
	case refused && (refusal == nil || refusal.Status == nil):
		return errors.New("the parser gave a Refusal with no Status")
	case refused:
		a.env, a.msg = refusal.Envelope, refusal.Message
	case err == nil && (env == nil || msg == nil):
		return errors.New("the parser gave neither a message nor an error")
	case err == nil:
		a.env, a.msg = env, msg
	}
	return err
}

// claim makes the file ours, and checks that it is still what was parsed.
func (a *attempt) claim() error {
	recovered := isClaim(a.name)
	var err error
	if recovered {
		err = a.file.Adopt()
	} else {
		err = a.file.Rename(stem(a.name), extClaim)
	}
	if err != nil {
		return err
	}
	var strong bool
	a.identity, strong = a.file.Identity()
	// A power cut can undo a rename as well as a deletion.
	a.tried, a.repeat = true, recovered || a.atStart && strong
	if a.history == nil {
		a.history = new(history)
	}
	return nil
}

// remove deletes a file that nobody is owed anything more from.
func (a *attempt) remove() error {
	err := a.file.Remove()
	switch {
	case err == nil, errors.Is(err, fs.ErrNotExist):
		a.closeNote()
		return nil
	case errors.Is(err, claim.ErrChanged):
		a.Logger.Warn("a file changed while it was being sent; it stays, and will be sent again", "file", a.file.Name())
	default:
		a.saveProgress() // so that the next attempt only deletes it
	}
	return err
}

// badmail sets the file aside with its bytes unchanged.
func (a *attempt) badmail(status *envelope.Status, reason string) error {
	err := a.file.Verify()
	if err == nil {
		err = a.file.Rename(stem(a.file.Name()), extBadmail)
	}
	if !hasExt(a.file.Name(), extBadmail) {
		a.saveProgress()
		return err
	}
	a.Logger.Error("badmail", "file", a.file.Name(), "reason", reason)
	a.emit(envelope.EventBadmail, func(e *envelope.Event) {
		e.File, e.Reason = a.dir.Path(a.file.Name()), reason
		if status != nil {
			e.Reply = status.Reply()
		}
	})
	a.closeNote()
	return nil
}

// postpone leaves the file for another attempt. The recipients may be nil for all.
func (a *attempt) postpone(cause error, recipients []envelope.Address) error {
	if a.history == nil {
		a.history = new(history)
	}
	a.saveProgress()
	d, h := &deferral{cause: cause, unavailable: a.outage}, a.history
	h.failures, h.unavailable = h.failures+1, d.unavailable
	if reason := cause.Error(); reason != h.reason && !d.unavailable {
		h.reason = reason
		a.Logger.Warn("deferred", "file", a.file.Name(), "reason", reason)
	}
	a.emit(envelope.EventDefer, func(e *envelope.Event) {
		e.Reason = cause.Error()
		if status, ok := errors.AsType[*envelope.Status](cause); ok && status != nil {
			e.Reply, e.Remote = status.Reply(), status.Remote
		}
		if recipients != nil {
			e.Recipients = recipients
		}
	})
	return d
}

// announce tells of the file the first time that it is claimed.
func (a *attempt) announce(warnings []string, refusal *envelope.Refusal) {
	if a.history.announced || a.progress != nil {
		return
	}
	a.history.announced = true
	for _, text := range warnings {
		a.Logger.Warn("the parser has a warning", "file", a.name, "warning", text)
	}
	a.emit(envelope.EventReceive, func(e *envelope.Event) {
		if a.msg == nil {
			e.Size = a.stamp.Size
		}
		if refusal != nil {
			e.Sender = refusal.Sender
		}
	})
}

func (a *attempt) emit(kind envelope.EventKind, fill func(*envelope.Event)) {
	a.emitOn(kind, a.env, a.msg, fill)
}

func (a *attempt) emitOn(kind envelope.EventKind, env *envelope.Envelope, msg *envelope.Message, fill func(*envelope.Event)) {
	if a.OnEvent == nil {
		return
	}
	defer a.guard("OnEvent", new(error))
	event := envelope.NewEvent(kind, envelope.StageDirectory, env, msg)
	event.File = a.dir.Path(a.name)
	fill(&event)
	a.OnEvent(event)
}

// guard, when deferred, turns a panic in the host's code into an error.
func (a *attempt) guard(what string, err *error) {
	if value := recover(); value != nil {
		*err = a.panicked(what, value)
	}
}

func (a *attempt) panicked(what string, value any) error {
	if value == nil {
		return fmt.Errorf("the goroutine exited in %s", what)
	}
	err := fmt.Errorf("panic in %s: %v", what, value)
	if a.history == nil || a.history.failures == 0 {
		a.Logger.Error("recovered from a panic", "file", a.name, "error", err, "stack", string(debug.Stack()))
	}
	return err
}
