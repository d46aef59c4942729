// Package milter runs a Sendmail mail filter, such as Rspamd, clamav-milter or OpenDKIM,
// as an agent. It speaks versions 2 to 6 of the protocol, over TCP or a unix socket.
//
// The milter follows each SMTP conversation on a connection of its own, and can refuse
// the client, the sender, a recipient or the message while the client waits. At the end
// it may change the header, the body, the sender and the recipients, or quarantine.
//
// # Security
//
// A milter sees whole messages and blind recipients, and can send mail anywhere. The
// protocol has neither encryption nor a login, so keep it on a unix socket, on loopback
// or on a private network. What a milter sends is checked and limited all the same: a
// fault in it counts as an outage, and none of its changes is then made. With
// [FallbackAccept], whoever can make a milter fail gets past it.
package milter
