// Package journal sends a record of each message to an archive mailbox, as Exchange's
// Journaling agent does.
//
// A report lists the sender and every envelope recipient, blind, expanded and forwarded
// ones included, and has the message attached. A queue commits it together with the
// message and never lets it expire. Reports are not journaled.
//
// # Security
//
// A report shows blind recipients and whole messages, so a journal mailbox must be
// trusted with all mail that its rule covers. Mail that is marked for protection is
// attached only in its protected form. A report is known by a property of its envelope,
// which no sender can write; the X-MS-Journal-Report field proves nothing, so let only
// the gateway send to a journal mailbox.
package journal
