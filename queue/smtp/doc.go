// Package smtp delivers mail by SMTP, to a smart host or to each recipient's mail
// exchangers. A [Client] is an [envelope.Transport]. It makes one attempt and
// leaves retries to its caller, usually a queue.
//
// A message goes out byte for byte if the server can take it. Otherwise it is
// converted where the RFCs allow, which [envelope.Delivery] notes, or refused with
// 5.6.3 or 5.6.7.
//
// # Security
//
// A smart host must prove its name with TLS, unless it is on loopback or
// [Config.TLS] says otherwise. Credentials leave the machine only over verified
// TLS, and never appear in errors or logs. MX delivery by default encrypts without
// verifying, which stops eavesdroppers but not an attacker on the path.
//
// Addresses are checked before they stand in a command, and no bare CR or LF is
// ever sent, so mail cannot carry commands. Replies are bounded in size and time.
// In MX delivery, whoever controls a recipient's domain chooses the IP addresses
// that are dialed on port 25; use [Config.Dial] to keep private ones out.
package smtp
