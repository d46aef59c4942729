// Package filter holds the anti-spam and attachment agents of an Exchange Edge server.
//
//   - [NewConnection] judges a client by its address: allow and block lists, and DNS lists.
//   - [NewSender] and [NewRecipient] refuse listed and unknown addresses.
//   - [NewSenderID] checks the client against the sender's SPF record.
//   - [NewContent] gives each message a spam confidence level (SCL), and acts on it.
//   - [NewAttachment] strips or refuses files by name, declared type and content.
//   - [NewProtocolAnalysis] keeps a reputation for each client, and blocks the worst.
//
// They act on SMTP mail while the client waits. The sender, recipient, content and
// attachment filters also act on Pickup and Replay mail if Directories is set. Each
// decision is an [envelope.Event] of the pipeline.
//
// # Security
//
// No header field that a sender writes wins a bypass, and a recipient who is exempt
// wins it for nobody else. But a sender chooses its own MAIL FROM and its own words, so
// keep [ContentConfig.BypassSenders] and [ContentConfig.AllowPhrases] few and private.
// Received fields are believed only as far as InternalServers wrote them.
//
// The anti-spam agents let mail through when DNS fails. The attachment filter does the
// opposite: what it cannot look into counts as blocked, and no allow list spares a
// message from it. It is not a virus scanner. Nothing here contacts any host but the
// resolver.
package filter
