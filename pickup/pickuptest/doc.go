// Package pickuptest has fixtures for testing code that sends mail through a
// Pickup directory, and code that acts on it.
//
// [Watch] gives a test a watched temporary directory:
//
//	dir := pickuptest.Watch(t, pickuptest.Config{})
//	sendInvoice(dir.Path, "mary@example.net") // the code under test
//	if m := dir.Next(); !strings.Contains(m.Text, "42.00") {
//		t.Errorf("the invoice says %q", m.Text)
//	}
//
// A [Recorder] is a transport that keeps what it gets and fails on request, and
// [RunAgent] runs one agent on one message.
//
// # Security
//
// Nothing here opens a connection, so no mail leaves the test. Messages are held
// whole in memory, and the watcher's log, which names files and recipients, goes
// to the test's output.
package pickuptest
