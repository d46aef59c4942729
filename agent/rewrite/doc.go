// Package rewrite shows one set of addresses to the outside and keeps another inside,
// as Exchange's two Address Rewriting agents do.
//
// [NewOutbound] gives mail that leaves the organization its public addresses, and
// [NewInbound] turns public recipients back into internal ones. Both take the same
// list of [Entry] values. An address is rewritten once, and only if it is in a domain
// that the pipeline has as [agent.Authoritative].
//
// # Security
//
// Anonymous SMTP mail is never rewritten outbound, so a stranger cannot borrow a public
// address by naming an internal one. Rewriting does not make internal names secret:
// Received, Message-ID, the body and attached messages keep them. It breaks an earlier
// DKIM signature over the fields that it changes, so sign afterwards.
package rewrite
