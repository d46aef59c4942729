// Package rules acts on mail by an administrator's rules, as Exchange's Transport Rule
// and Edge Rule agents do.
//
// A [Rule] has [Conditions], exceptions and [Actions], all plain data, and a host can
// add functions of its own to each. [New] applies rules to all mail once it is routed,
// and [NewEdge] while an SMTP client waits for its reply. A rule that fits only some
// recipients forks the message.
//
// Conditions see decoded text. Each piece of text is read once however many rules
// there are, and a pattern runs only where it could match.
//
// # Security
//
// A sender writes the header, so an exception that lifts a block should rest on
// FromScope, SenderIPRanges or the recipients. Content that cannot be read does not pass
// a blocking rule: see [Unreadable]. Patterns take time linear in the text. Words and
// patterns catch mistakes and careless abuse, but not someone who sends a picture of the
// text, or spells it with look-alike letters.
package rules
