// Package tracking keeps a message tracking log in Exchange's format, and finds
// the history of a message in it.
//
// Give [Log.Record] to each stage as its OnEvent callback. [Search] reads the
// files, from the same process or another. The log never holds up mail: lines
// that cannot be written are counted, reported to the Logger, and given up.
//
// # Security
//
// The log shows who wrote to whom, blind recipients and subjects included, so its
// files are made for their owner alone. Text from mail cannot start a line or a
// cell of its own, and is inert in a terminal and in a spreadsheet. Whoever can
// send a great deal of mail can push older lines out of a capped log, so it is no
// audit trail.
package tracking
