package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/mailroot/mailroot/agent/rules"
	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/envelope/dsn"
	"github.com/mailroot/mailroot/pickup"
)

// validate finds the settings that parse but make no sense, before anything is made.
// The library would find some only at the first message, and does not know their keys.
func (c *config) validate() error {
	c.defaultHop()
	if err := cmp.Or(c.checkNames(), c.checkNumbers(), c.checkParsers(), c.checkHops(), c.checkProtection(), c.checkDirectories()); err != nil {
		return usageError{err}
	}
	return nil
}

func (c *config) checkNames() error {
	if c.Postmaster != "" {
		if _, err := envelope.ParseAddress(string(c.Postmaster)); err != nil {
			return fmt.Errorf("postmaster: %w", err)
		}
	}
	trial := dsn.Reporter{Hostname: c.Hostname}
	if _, _, err := trial.Report(&envelope.Envelope{Sender: "a@b"}, &envelope.Message{}, []dsn.Outcome{{Action: dsn.Failed}}); err != nil && c.Hostname != "" {
		return fmt.Errorf("hostname: %q is not a domain name in ASCII", c.Hostname)
	}
	return nil
}

func (c *config) checkNumbers() error {
	negative := map[string]bool{
		"rate": c.Rate != nil && *c.Rate < 0, "queue.concurrency": c.Queue.Concurrency < 0,
		"pickup.concurrency": c.Pickup.Concurrency < 0, "pickup.poll_interval": c.Pickup.PollInterval < 0,
		"replay.concurrency": c.Replay.Concurrency < 0, "replay.poll_interval": c.Replay.PollInterval < 0,
	}
	for name, hop := range c.Hops {
		negative["hops."+name+".rate"], negative["hops."+name+".concurrency"] = hop.Rate < 0, hop.Concurrency < 0
	}
	for _, key := range slices.Sorted(maps.Keys(negative)) {
		if negative[key] {
			return fmt.Errorf("%s cannot be negative or off", key)
		}
	}
	if len(c.Queue.Retry) > 0 && slices.Min(c.Queue.Retry) <= 0 {
		return errors.New("queue.retry: every wait must be above zero")
	}
	return nil
}

// checkParsers gives each an empty file. Any error but a refusal is about its settings.
func (c *config) checkParsers() error {
	try := func(key string, parser pickup.FileParser) error {
		_, _, err := parser.ParseAt(strings.NewReader(""), 0)
		if _, refused := errors.AsType[*envelope.Refusal](err); refused || err == nil {
			return nil
		}
		return fmt.Errorf("%s: %w", key, withKeys(err))
	}
	return cmp.Or(try("pickup", c.pickupParser()), try("replay", c.replayParser()))
}

func (c *config) checkHops() error {
	for _, name := range c.Pipeline.TrustedHops {
		if c.Hops[name] == nil {
			return fmt.Errorf("pipeline.trusted_hops names the hop %q, which is not in [hops]", name)
		}
	}
	for name, hop := range c.Hops {
		if d := hop.Drop; d != nil && d.Perm != 0 && (d.Perm&^fs.ModePerm != 0 || d.Perm&0o400 == 0) {
			return fmt.Errorf("hops.%s.drop.perm: write a mode that its owner can read, in octal, such as 0o640", name)
		}
	}
	return nil
}

// checkProtection refuses a rule whose mail could only wait until it expired.
func (c *config) checkProtection() error {
	var all []rules.Rule
	if settings := c.Agents.EdgeRules; settings != nil {
		all = append(all, settings.Rules...)
	}
	if settings := c.Agents.TransportRules; settings != nil {
		all = append(all, settings.Rules...)
	}
	for _, rule := range all {
		switch template, settings := rule.Then.Protect, c.Agents.Protect; {
		case template == "" || rule.Disabled || rule.Test:
		case settings == nil:
			return fmt.Errorf("the rule %q has then.protect, which needs [agents.protect]", rule.Name)
		case len(settings.Templates) > 0:
			if _, known := settings.Templates[template]; !known {
				return fmt.Errorf("the rule %q names the template %q, which is not in agents.protect.templates", rule.Name, template)
			}
		}
	}
	return nil
}

// warnOfIdleListener points out settings that work, but can hardly be meant.
func (g *gateway) warnOfIdleListener() {
	l := &g.cfg.Listener
	listens, relays := len(l.Listen)+len(l.ListenTLS) > 0, len(l.Relay.Networks)+len(l.Relay.LocalAddresses)+len(l.Accounts) > 0
	switch {
	case listens && !relays && len(g.cfg.Pipeline.Domains) == 0:
		g.logger.Warn("the listener has no domain and nobody may relay, so it refuses mail; give --accept or --relay-from")
	case relays && !listens:
		g.logger.Warn("some clients may relay, but nothing listens; give --listen")
	}
}

var quotedOrName = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|(?:^| )[A-Z][A-Za-z]*[a-z][A-Za-z]*\b`)

// withKeys words a library's error with the file's keys in place of Go's names.
func withKeys(err error) error {
	keyOf := map[string]string{}
	var collect func(reflect.Type)
	collect = func(t reflect.Type) {
		switch t.Kind() {
		case reflect.Pointer, reflect.Slice, reflect.Map:
			collect(t.Elem())
		case reflect.Struct:
			for field := range t.Fields() {
				if key := field.Tag.Get("toml"); key != "" {
					keyOf[field.Name] = key
					collect(field.Type)
				}
			}
		}
	}
	collect(standInStruct(reflect.TypeFor[config]()))
	return errors.New(quotedOrName.ReplaceAllStringFunc(err.Error(), func(match string) string {
		name := strings.TrimSpace(match)
		return strings.Replace(match, name, cmp.Or(keyOf[name], name), 1)
	}))
}
