// Package envelope is the vocabulary that every stage of mailroot shares.
//
// An [Envelope] says who a [Message] is from and who gets it. A [Transport]
// takes responsibility for the pair, and joins the stages as http.Handler joins
// those of a web server. [Classify] reads a transport's answer, and an [Event]
// records what became of a message.
//
// # Security
//
// Everything in an Envelope or a Message may have been written by a stranger.
// A [Header] cannot be made to hold a value that starts another field, and
// [ParseAddress] refuses whatever could end an SMTP command. The fields of an
// Envelope are plain values, so code that writes them into a protocol, a path
// or a page must check or escape them.
package envelope
