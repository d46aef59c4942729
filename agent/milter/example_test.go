package milter_test

import (
	"context"
	"fmt"
	"strings"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/pickup"
)

func ExampleNew() {
	// This stands in for Rspamd, and adds a field to each message.
	server := listen("tcp", "127.0.0.1:0", script{"E": packets("hX-Spam|No|", "a")})
	defer server.stop()

	rspamd := must(milter.New(milter.Config{
		Name:        "rspamd",
		Address:     server.listener.Addr().String(), // such as "127.0.0.1:11332"
		Fallback:    milter.FallbackDefer,
		Directories: true,
	}))
	pipeline := must(agent.NewPipeline(agent.Config{Agents: []agent.Agent{rspamd}}))

	env, msg, err := pickup.Parse(strings.NewReader("From: app@example.com\nTo: mary@example.net\n\nHello\n"))
	if err != nil {
		panic(err)
	}
	for _, result := range must(pipeline.Process(context.Background(), env, msg)) {
		fmt.Println(result.Fate, "with X-Spam:", result.Message.Header.Get("X-Spam"))
	}
	// Output: deliver with X-Spam: No
}
