package envelope

import (
	"strings"
	"time"

	"github.com/mailroot/mailroot/internal/charset"
)

// An Event says that something happened to a message. Every stage reports
// through an optional OnEvent callback, which is called from several goroutines
// at once and holds up mail while it runs. An Event can be kept: it refers to no
// live message.
type Event struct {
	Time  time.Time
	Kind  EventKind
	Stage Stage

	ID         string // Envelope.ID
	MessageID  string
	Subject    string // decoded, and cut to 256 bytes
	Size       int64
	Sender     Address
	Recipients []Address // those that the event concerns
	Origin     Origin

	// Related is the other address of a resolution, expansion or redirection.
	Related Address
	// Reference is the ID of the message that this one reports on or was made from.
	Reference string
	File      string // the file that the message came from or went to
	QueueID   string
	Hop       string
	Remote    string // the server at the other end

	// Agent, Hook and Action say which agent did what, and on which event.
	Agent, Hook, Action string
	// Reply is the SMTP reply or status that decided the matter.
	Reply  string
	Reason string
	// Duration is the time that an agent took, or for a delivery, the time since
	// the message came in.
	Duration time.Duration
}

// NewEvent returns an event at the present time, filled in from env and msg.
// Either may be nil.
func NewEvent(kind EventKind, stage Stage, env *Envelope, msg *Message) Event {
	e := Event{Time: time.Now(), Kind: kind, Stage: stage}
	if env != nil {
		e.ID, e.Sender, e.Recipients, e.Origin = env.ID, env.Sender, env.Addresses(), env.Origin
	}
	if msg != nil {
		const maxMessageID, maxSubject, maxEncodedSubject = 998, 256, 4096
		// Cloned, so that a kept event does not pin the whole header.
		e.MessageID = strings.Clone(charset.Truncate(msg.Header.Get("Message-Id"), maxMessageID))
		subject := charset.DecodeHeader(charset.Truncate(msg.Header.Get("Subject"), maxEncodedSubject))
		e.Subject, e.Size = strings.Clone(charset.Truncate(subject, maxSubject)), msg.Size()
	}
	return e
}

// An EventKind says what happened. The set is open, so expect kinds that are not
// listed here. Where Exchange's tracking log has a name for it, that is the value.
type EventKind string

// The kinds of event in this module.
const (
	EventReceive     EventKind = "RECEIVE"       // a file or an SMTP client's message was taken in
	EventSubmit      EventKind = "SUBMIT"        // a queue stored the message
	EventSend        EventKind = "SEND"          // the next hop took it
	EventDeliver     EventKind = "DELIVER"       // it reached a mailbox
	EventDefer       EventKind = "DEFER"         // it will be tried again
	EventFail        EventKind = "FAIL"          // it failed for good
	EventReport      EventKind = "DSN"           // a report was made; Reference names the original
	EventDrop        EventKind = "DROP"          // it was discarded on purpose
	EventBadmail     EventKind = "BADMAIL"       // it could be neither sent nor returned
	EventResolve     EventKind = "RESOLVE"       // the alias Related gave way to its mailbox
	EventExpand      EventKind = "EXPAND"        // the group Related gave way to its members
	EventRedirect    EventKind = "REDIRECT"      // it was forwarded, or moved to another hop
	EventFork        EventKind = "TRANSFER"      // some recipients got a copy of their own
	EventAgent       EventKind = "AGENTINFO"     // an agent made a decision
	EventQuarantine  EventKind = "QUARANTINE"    // it is held for a person to look at
	EventUnreachable EventKind = "UNREACHABLE"   // it has no route
	EventPoison      EventKind = "POISONMESSAGE" // it is held for bringing down an agent or the process
	EventDamaged     EventKind = "DAMAGED"       // its stored form failed a checksum
	EventSuspend     EventKind = "SUSPEND"       // an operator stopped it
	EventResume      EventKind = "RESUME"        // an operator let it go on
	EventResubmit    EventKind = "RESUBMIT"      // an operator sent it through the pipeline again
)

// A Stage is the part of the system that an event comes from. The set is open.
type Stage string

// The stages of this module.
const (
	StageDirectory Stage = "PICKUP" // a directory watcher, for Pickup or Replay
	StageSMTP      Stage = "SMTP"
	StageAgent     Stage = "AGENT"
	StageRouting   Stage = "ROUTING"
	StageQueue     Stage = "QUEUE"
	StageAdmin     Stage = "ADMIN"
)
