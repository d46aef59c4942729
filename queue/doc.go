// Package queue is a Transport that takes responsibility for a message and
// delivers it to another, retrying for as long as that is sensible and telling
// the sender when it is not.
//
// [Queue.Send] returns once the message would survive a power cut. [Queue.Run]
// takes it through the agents of a pipeline, once, and then to the next hop of
// each recipient. Nothing is lost at a crash, and only a message whose delivery
// was under way can be repeated. An operator steers the queue with verbs that all
// take one [Filter].
//
// # Security
//
// The queue relays whatever it is given, so whoever can call Send decides who may
// send. Its files hold whole messages and blind recipients, unencrypted, and are
// made for their owner alone. Reports go to the envelope's sender and never
// answer another report. An [Entry] holds text from mail, which must be escaped
// wherever it is shown.
package queue
