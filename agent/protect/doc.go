// Package protect encrypts the mail that a rule has marked, and opens encrypted mail
// for other agents and for the journal. Its four agents stand where Exchange's
// rights-management agents do:
//
//   - [NewDecryption] lets later agents read protected mail.
//   - [NewEncryption] seals marked mail, so that only the organization can open it.
//   - [NewPrelicensing] then gives each recipient the means to open it.
//   - [NewJournalDecryption] adds a clear copy to a journal report.
//
// They work through a [Protector], and [SMIME] is one. This is not AD RMS: it reads no
// RMS mail, and cannot keep a recipient from forwarding or printing.
//
// # Security
//
// Marked mail waits rather than leave in clear, even if these agents are disabled. Its
// header, subject included, is not encrypted, and a queue or a trace holds it in clear
// until it is sealed. Only mail that the gateway sealed itself is licensed, so nobody
// can send in captured cipher text to have it opened. Whoever holds the gateway's key
// can read all that was sealed with it.
package protect
