// Package admin serves a queue over HTTP: the Queue Viewer for people, a JSON API
// for programs, Prometheus metrics and a health check.
//
// A [Handler] works under any prefix, with or without [net/http.StripPrefix]. Below
// that prefix are the viewer at "/", the API at "/api/v1/", "/metrics" and "/health".
// The types with JSON tags are the API's answers; docs/admin.md lists its routes.
//
// # Security
//
// Whoever the [Authorizer] admits can read, export, redirect and delete all the
// mail in the queue, and switch agents off. It is asked about every request. A token
// travels in the clear unless the server uses TLS, so keep any other to loopback or
// a Unix socket. Only a POST changes anything or returns the body of a message, and
// requests made by another site's pages are refused. Mail is shown as text, on
// pages whose policy allows no script. No request can choose a file to read or write.
package admin
