package admin_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/queue"
	"github.com/mailroot/mailroot/queue/admin"
)

func Example() {
	var handler *admin.Handler
	q := openQueue(func(e envelope.Event) { handler.Record(e) })
	defer func() { check(q.Close()) }()

	secret := rand.Text()
	authorize, err := admin.Token(secret)
	check(err)
	handler, err = admin.New(admin.Config{Queue: q, Authorize: authorize})
	check(err)
	mux := http.NewServeMux()
	mux.Handle("/mail/", handler)

	env := &envelope.Envelope{Sender: "a@junk.example", Recipients: []envelope.Recipient{{Address: "b@example.com"}}}
	check(q.Send(context.Background(), env, &envelope.Message{}))

	request := httptest.NewRequest("POST", "/mail/api/v1/remove", strings.NewReader(`{"sender_domain": "junk.example", "dry_run": true}`))
	request.Header.Set("Authorization", "Bearer "+secret)
	answer := httptest.NewRecorder()
	mux.ServeHTTP(answer, request)
	var result admin.Result
	check(json.NewDecoder(answer.Body).Decode(&result))
	fmt.Println(result.Changed, "would be removed")
	// Output: 1 would be removed
}

// This lets a load balancer check health without the token, and nobody change anything.
func ExampleAuthorizer() {
	q := openQueue(nil)
	defer func() { check(q.Close()) }()

	token, err := admin.Token(rand.Text())
	check(err)
	handler, err := admin.New(admin.Config{Queue: q, Authorize: func(r *http.Request) error {
		switch {
		case r.Method == http.MethodPost:
			return errors.New("this view is read-only")
		case r.URL.Path == "/health":
			return nil
		}
		return token(r)
	}})
	check(err)

	for _, route := range [][2]string{{"GET", "/health"}, {"GET", "/metrics"}, {"POST", "/api/v1/retry"}} {
		answer := httptest.NewRecorder()
		handler.ServeHTTP(answer, httptest.NewRequest(route[0], route[1], nil))
		fmt.Println(route[1], answer.Code)
	}
	// Output:
	// /health 200
	// /metrics 401
	// /api/v1/retry 403
}

func openQueue(onEvent func(envelope.Event)) *queue.Queue {
	discard := envelope.TransportFunc(func(context.Context, *envelope.Envelope, *envelope.Message) error { return nil })
	q, err := queue.Open("", queue.Config{Store: queue.MemoryStore(), Transport: discard, OnEvent: onEvent})
	check(err)
	return q
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
