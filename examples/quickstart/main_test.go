package main

import (
	"fmt"
	"testing"

	"github.com/mailroot/mailroot/pickup/pickuptest"
)

func TestTheSampleArrives(t *testing.T) {
	var mine pickuptest.Recorder
	if err := run(t.Context(), t.TempDir(), &mine); err != nil {
		t.Fatal(err)
	}
	m := mine.Next(t)
	if fmt.Sprint(m.Envelope.Addresses()) != "[customer@example.net accounts@example.com]" || m.Header.Has("Bcc") || m.Header.Get("X-App") != "billing" {
		t.Errorf("%v got\n%s", m.Envelope.Addresses(), m.Raw)
	}
}
