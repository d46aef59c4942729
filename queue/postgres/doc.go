// Package postgres is a queue store that several machines share.
//
// Every queue that is opened on the same database and schema is a node. Any node
// may deliver any message, and claims it first. A node keeps its claims for as
// long as it renews its lease; when it dies, the others take them over. A write
// under a claim that was taken over is refused.
//
// The store needs PostgreSQL 13 or later, reached directly or through a pooler
// in session mode. It makes and upgrades its own tables.
//
// # Security
//
// Whoever can read the schema can read all queued mail, and whoever can write to
// it can send any, so give the store a role and a schema of its own. Across a
// network put sslmode=verify-full in the URL: PostgreSQL's default neither
// requires TLS nor checks the server's certificate. The password appears in no
// error and no log. Text from mail reaches the database only as parameters.
// While a large message is being delivered, it lies in a temporary file that only
// the process's user can open.
package postgres
