// Package replay reads and writes message files that carry their envelope in
// X- fields at the top, as Exchange's Replay and drop directories hold them.
//
//	X-Sender: <bob@example.com> RET=HDRS
//	X-Receiver: <mary@example.net> NOTIFY=NEVER
//	Subject: Hello
//
//	The body.
//
// [Parse] reads such a file, [Write] makes one that reads back as the same
// envelope, and a [DropDirectory] is a transport that delivers into them. To
// watch a Replay directory, give a [Parser] to a pickup.DirectoryWatcher.
//
// # Security
//
// Whoever can write a Replay file chooses its sender and recipients freely. A
// file that names a trusted creator also keeps its organization fields, and can
// claim any account, next hop and agent property. Nothing proves that name, so
// let only administrators write to a Replay directory, or set
// Parser.TrustedCreators to an empty list. A written file names every
// recipient, blind ones included: it is not for a recipient's eyes.
package replay
