// Package maildir delivers mail into local Maildirs, one for each recipient.
//
// # Security
//
// An address becomes exactly two path elements below the root, in a small
// alphabet that means the same on Linux, Windows and macOS. So it can neither
// leave the root nor reach another address's mailbox. Directories and files are
// private to the user of the process. Links inside the root are followed, so only
// that user should be able to write there.
//
// By default any address gets a mailbox. Where strangers can name recipients, set
// [Transport.ExistingOnly].
package maildir
