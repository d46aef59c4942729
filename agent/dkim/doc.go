// Package dkim signs outgoing mail and verifies incoming mail (RFC 6376), with RSA and
// Ed25519 (RFC 8463).
//
// A signature must follow every other change to a message, so a [Signer] is no agent: it
// wraps the Transport of a hop. [NewVerifier] returns an agent, which writes what it
// finds in an Authentication-Results field (RFC 8601).
//
// # Security
//
// A Signer goes by the From field. Whoever can drop a file, log in or relay can therefore
// have mail signed for any domain that has a key, and so can an agent that submits mail.
// Anonymous SMTP mail is not signed. The verifier removes results that claim to be its
// own, limits the work that one message can cause, and refuses no mail. A signature that
// passes shows who signed, which need not be the domain in From.
package dkim
