// Package pickup sends the mail that applications write into a directory, as the
// Pickup directories of Exchange and IIS do.
//
// [Parse] and [Parser] turn one .eml file into an envelope and a message.
// [DirectoryWatcher] does so for every file that appears in a directory, and hands
// each to an [envelope.Transport]. Given a [replay.Parser] it serves a Replay
// directory instead. Package pickuptest has fixtures for a host's own tests.
//
// # Security
//
// Whoever can write to the directory can send mail as anyone, so its permissions
// are the access control, and the watcher warns if they let everybody in. A Pickup
// file cannot claim an origin or the trust of the organization: those fields are
// removed. The watcher follows no link in the directory, reads only regular files,
// and believes a progress file only if its own account owns it. File names and
// the text of events come from the writer; escape them wherever they are shown.
package pickup
