package protect_test

import (
	"context"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/protect"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
	"github.com/mailroot/mailroot/pickup/pickuptest"
)

func TestDroppedFileOpensInOpenSSL(t *testing.T) {
	for name, gcm := range map[string]bool{"aes-256-cbc": false, "aes-256-gcm": true} {
		t.Run(name, func(t *testing.T) {
			p := gateway(protect.SMIMEConfig{Templates: map[string]protect.Template{"secret": {GCM: gcm}}})
			dir := pickuptest.Watch(t, pickuptest.Config{Agents: protection(p)})
			body := strings.Repeat("Grüße: "+secret+"\n", 3000)
			dir.Drop("From: app@example.com\nTo: ann@example.com\nDKIM-Signature: bh=abc\nContent-Type: text/plain; charset=utf-8\n\n" + body)
			got := dir.Next()
			if strings.Contains(got.Raw, secret) || got.Header.Has("DKIM-Signature") {
				t.Fatalf("the message tells of its text:\n%.600s", got.Raw)
			}
			opened := opensslCMS(t, got.Raw, "-decrypt", "-recip", pemFile(t, identity("ann")))
			if !strings.HasPrefix(opened, "Content-Type: text/plain; charset=utf-8\r\n") || !strings.HasSuffix(opened, "\r\n\r\n"+mailtest.CRLF(body)) {
				t.Errorf("openssl read %.200q", opened)
			}
			if printed := opensslCMS(t, got.Raw, "-cmsout", "-print"); !strings.Contains(printed, name) {
				t.Errorf("the cipher is not %s", name)
			}
			var actions []string
			for _, e := range dir.Events() {
				actions = append(actions, e.Agent+" "+e.Action)
			}
			if !slices.Contains(actions, "encryption encrypt") || !slices.Contains(actions, "prelicensing license") {
				t.Errorf("events: %q", actions)
			}
		})
	}
}

func TestBlindRecipientsStayHidden(t *testing.T) {
	p := gateway(protect.SMIMEConfig{
		Recipients: certificates("member"),
		Templates:  map[string]protect.Template{"secret": {Readers: certificates("archive")}, "other": {Readers: certificates("board")}},
	})
	directory := must(agent.NewStaticDirectory(
		agent.Entry{Address: "ann@example.com"}, agent.Entry{Address: "bob@example.com"}, agent.Entry{Address: "eve@example.com"},
		agent.Entry{Address: "member@example.com"}, agent.Entry{Address: "team@example.com", Members: []envelope.Address{"member@example.com"}}))
	pipeline := must(agent.NewPipeline(agent.Config{Agents: protection(p), Directory: directory}))
	got := process(t, pipeline, to("ann", "eve", "bob", "team"), mailtest.Message(t, "Cc: bob@example.com, team@example.com\n"+letter))
	wantHolders(t, got["ann"].Message, "gateway", "archive", "ann", "bob")
	wantHolders(t, got["eve"].Message, "gateway", "archive", "eve")
	wantHolders(t, got["member"].Message, "gateway", "archive", "member")
	if got["ann"].Envelope != got["bob"].Envelope {
		t.Error("those in To and Cc do not share a copy")
	}
}

func TestRecipientWithoutCertificate(t *testing.T) {
	expired := identity("old", func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Minute) })
	p := gateway(protect.SMIMEConfig{Recipients: []*x509.Certificate{expired.Leaf}})
	dir := pickuptest.Watch(t, pickuptest.Config{Agents: protection(p)})
	dir.Drop("Cc: nobody@example.com\nBcc: old@example.com\n" + letter)
	var reports string
	var delivered []envelope.Address
	for _, m := range dir.Drain() {
		if strings.Contains(m.Raw, secret) {
			t.Errorf("clear text went to %s", m.Envelope.Addresses())
		}
		if m.Envelope.Sender == "" {
			reports += m.Raw
		} else {
			delivered = append(delivered, m.Envelope.Addresses()...)
			wantHolders(t, mailtest.Message(t, m.Raw), "gateway", "ann")
		}
	}
	if !slices.Equal(delivered, []envelope.Address{"ann@example.com"}) || strings.Count(reports, "Status: 5.7.5") != 2 {
		t.Errorf("delivered to %s, with the reports:\n%s", delivered, reports)
	}
}

func TestLookup(t *testing.T) {
	var outage error
	p := gateway(protect.SMIMEConfig{Lookup: func(_ context.Context, address envelope.Address) ([]*x509.Certificate, error) {
		signOnly := identity("signer", func(c *x509.Certificate) { c.KeyUsage = x509.KeyUsageDigitalSignature })
		return append(certificates(address.Local()), nil, signOnly.Leaf), outage
	}})
	pipeline := pipelineOf(protection(p))
	wantHolders(t, process(t, pipeline, to("far"), mailtest.Message(t, letter))["far"].Message, "gateway", "far")

	outage = &envelope.Status{Code: 550, Text: "directory down"}
	_, err := pipeline.Process(t.Context(), to("ann", "far"), mailtest.Message(t, letter))
	wantError(t, err, "directory down")
}

func TestMarkedMailWaits(t *testing.T) {
	for disabled, missing := range map[string]string{"encryption": "protect.encrypt", "prelicensing": "protect.license"} {
		pipeline := pipelineOf(protection(gateway(protect.SMIMEConfig{})))
		mailtest.Must(t, pipeline.SetEnabled(disabled, false))
		_, err := pipeline.Process(t.Context(), to("ann"), mailtest.Message(t, letter))
		wantError(t, err, missing)
	}
	p := gateway(protect.SMIMEConfig{Templates: map[string]protect.Template{"other": {}}})
	_, err := pipelineOf(protection(p)).Process(t.Context(), to("ann"), mailtest.Message(t, letter))
	wantError(t, err, `no template "secret"`)
}

func TestUnmarkedMailIsUntouched(t *testing.T) {
	msg := mailtest.Message(t, letter)
	got := process(t, pipelineOf(protection(gateway(protect.SMIMEConfig{}))[1:]), to("ann"), msg)["ann"]
	if mailtest.Text(t, got.Message) != mailtest.Text(t, msg) || len(got.Envelope.Properties) > 0 {
		t.Errorf("got %s with %v", mailtest.Text(t, got.Message), got.Envelope.Properties)
	}
}

func TestHeaderCannotPassForProtection(t *testing.T) {
	msg := mailtest.Message(t, "Content-Type: application/pkcs7-mime; smime-type=enveloped-data\n"+letter)
	got := process(t, pipelineOf(protection(gateway(protect.SMIMEConfig{}))), to("ann"), msg)
	wantHolders(t, got["ann"].Message, "gateway", "ann")
}

func TestCapturedMailIsNotLicensed(t *testing.T) {
	p := gateway(protect.SMIMEConfig{})
	captured := process(t, pipelineOf(protection(p)), to("ann"), mailtest.Message(t, letter))["ann"].Message
	wantHolders(t, process(t, pipelineOf(protection(p)[1:]), to("eve"), captured)["eve"].Message, "gateway", "ann")

	marked := process(t, pipelineOf(protection(p)), to("eve"), captured)["eve"].Message
	inner := mailtest.Message(t, opensslCMS(t, mailtest.Text(t, marked), "-decrypt", "-recip", pemFile(t, identity("eve"))))
	wantHolders(t, inner, "gateway", "ann")
}

func TestLateRecipients(t *testing.T) {
	late := agent.New("late", agent.Hooks{
		OnCategorizedMessage: func(_ context.Context, m *agent.Mail) error {
			return m.AddRecipients("bob@example.com", "nobody@example.com")
		},
		Pins: map[agent.Hook]agent.Pin{agent.OnCategorizedMessage: agent.PinLast + 100},
	})
	p := gateway(protect.SMIMEConfig{Templates: map[string]protect.Template{"secret": {}, "other": {Readers: certificates("eve")}}})
	got := process(t, pipelineOf(protection(p, late)), to("eve"), mailtest.Message(t, letter))
	wantHolders(t, got["eve"].Message, "gateway", "eve")
	wantHolders(t, got["bob"].Message, "gateway", "bob")
	if r := got["nobody"]; r.Fate != agent.FateFail || r.Status.Enhanced != "5.7.5" {
		t.Errorf("the recipient without a certificate got %s, %v", r.Fate, r.Status)
	}
}

func TestResubmittedMailHasOneLayer(t *testing.T) {
	p := gateway(protect.SMIMEConfig{})
	marker := agent.New("marker", agent.Hooks{OnSubmittedMessage: func(_ context.Context, m *agent.Mail) error {
		protect.Mark(m, "again")
		return nil
	}})
	first := process(t, pipelineOf(protection(p)), to("ann"), mailtest.Message(t, letter))["ann"]
	first.Envelope.Recipients = to("ann", "bob").Recipients
	for _, agents := range [][]agent.Agent{protection(p)[1:], protection(p, marker)} {
		got := process(t, pipelineOf(agents), first.Envelope, first.Message)
		wantHolders(t, got["ann"].Message, "gateway", "ann")
		wantHolders(t, got["bob"].Message, "gateway", "bob")
	}
}

func TestReleaseDoesNotOverruleProtection(t *testing.T) {
	env := to("new")
	env.Origin.Channel = envelope.ChannelSMTP
	pipeline := pipelineOf(protection(gateway(protect.SMIMEConfig{})))
	held := process(t, pipeline, env, mailtest.Message(t, letter))["new"]
	if held.Fate != agent.FateQuarantine {
		t.Fatalf("anonymous mail got the fate %s", held.Fate)
	}
	agent.Release(held.Envelope)
	_, err := pipeline.Process(t.Context(), held.Envelope, held.Message)
	wantError(t, err, "no usable certificate")

	pipeline = pipelineOf(protection(gateway(protect.SMIMEConfig{Recipients: certificates("new")})))
	wantHolders(t, process(t, pipeline, held.Envelope, held.Message)["new"].Message, "gateway", "new")
}

func TestSizeLimit(t *testing.T) {
	limit := int64(len("Content-Type: text/plain\r\n\r\n" + secret + "\r\n"))
	p := gateway(protect.SMIMEConfig{MaxMessageSize: limit})
	fits := process(t, pipelineOf(protection(p)), to("ann"), mailtest.Message(t, letter))["ann"]
	must(p.Open(t.Context(), fits.Message))

	over := process(t, pipelineOf(protection(p)), to("ann"), mailtest.Message(t, letter+"!"))["ann"]
	if over.Fate != agent.FateFail || over.Status.Enhanced != "5.3.4" || over.Message.Body.Size() > 0 {
		t.Errorf("got %s, %v and %d bytes of body", over.Fate, over.Status, over.Message.Body.Size())
	}
	_, err := gateway(protect.SMIMEConfig{MaxMessageSize: 10}).Open(t.Context(), fits.Message)
	if status, ok := errors.AsType[*envelope.Status](err); !ok || status.Enhanced != "5.3.4" {
		t.Errorf("Open over the limit: %v", err)
	}
}
