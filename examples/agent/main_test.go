package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

const order = "From: shop@example.com\nTo: qa@example.com, mary@example.net\nSubject: Your order\n\nThank you.\n"

func TestCustomersAreRefused(t *testing.T) {
	results, err := pickuptest.RunAgent(t, staging{domain: "example.com"}, order)
	if err != nil || len(results) != 2 {
		t.Fatalf("got %d results and the error %v", len(results), err)
	}
	want := map[agent.Fate]string{agent.FateDeliver: "qa", agent.FateFail: "mary"}
	for _, r := range results {
		if to := r.Envelope.Addresses(); len(to) != 1 || to[0].Local() != want[r.Fate] {
			t.Errorf("the fate %q is for %v", r.Fate, to)
		}
	}
}

func TestSenderHearsOfTheRefusal(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "order.eml"), []byte(order), 0o600); err != nil {
		t.Fatal(err)
	}
	var sent pickuptest.Recorder
	if err := drain(t.Context(), dir, &sent); err != nil {
		t.Fatal(err)
	}
	if subject := sent.Next(t).Header.Text("Subject"); subject != "[staging] Your order" {
		t.Errorf("the subject is %q", subject)
	}
	if report := sent.Next(t); !strings.Contains(report.Text, "Staging sends only to example.com") {
		t.Errorf("the report says %q", report.Text)
	}
}
