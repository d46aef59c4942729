// Package dsn makes delivery status notifications (RFC 3464): the reports that
// tell a sender that a message failed, is late, or has arrived.
//
// # Security
//
// A report goes to the envelope's sender and nobody else, from the null sender,
// and is never made about another report. The original inside it has lost its
// Bcc, envelope lines, credentials, trace fields and organization fields. The
// cause behind a status (Status.Err) is left out, as it may describe the host.
package dsn
