// Package agent lets a host's own code act on mail as it passes through, as
// Exchange's transport agents do.
//
// An [Agent] has a function for any of nineteen events ([Hooks]), and a [Pipeline]
// raises them. Four belong to the categorizer, which also resolves and routes
// recipients: a queue calls [Pipeline.Process], and a host without one sends through
// [Pipeline.Then]. The other fifteen follow an SMTP conversation, and any server can
// raise them through a [Receiver].
//
// A hook gets a [Mail] or a [Session]. It returns nil to go on, or a verdict made by
// [Reject], [Defer], [Discard], [Quarantine] or [Disconnect]. It works on a clone, so
// a hook that fails, panics or hangs leaves the message as it was, to be tried again.
//
// # Security
//
// Agents are trusted code: they see and can change every message. What they read is
// not, and that includes the sender, the HELO name, file names and a part's declared
// type. The text of a hook's error is never shown to a sender. Recipients that agents
// add ask for no reports, and anonymous mail that is rejected after the 250 is
// quarantined, so that no report goes to a forged address. Properties that start with
// "mailroot." steer the pipeline, so never fill Envelope.Properties from a stranger's
// text. Snapshots ([Tracing]) hold whole messages.
package agent
