// Package smtpd is an SMTP listener that raises a pipeline's receive events, and
// gives the mail that it accepts to any [envelope.Transport].
//
// A [Server] offers PIPELINING, SIZE, 8BITMIME, SMTPUTF8, DSN, ENHANCEDSTATUSCODES,
// STARTTLS or implicit TLS, and AUTH PLAIN and LOGIN. It says 250 to a message only
// once the transport has it for every recipient.
//
// # Security
//
// A Server is closed to relaying. Unless a client logs in or [Relay] names it, it can
// write only to the pipeline's accepted domains, and unknown users are refused at RCPT
// so that no report goes to a forged sender. Passwords are taken only under TLS, and
// never logged. Only CRLF.CRLF ends a message, and a bare CR or LF inside one becomes
// CRLF, so no other message can be hidden in it. The organization's own header fields
// are removed unless the client is in [Server.TrustedNetworks].
//
// Every rule on addresses sees the address that the connection reports. Behind a proxy
// that is the proxy's, unless the net.Listener puts the client's in its place.
package smtpd
