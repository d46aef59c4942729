package main

import (
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/mailroot/mailroot/envelope"
	"github.com/mailroot/mailroot/internal/mailtest"
)

const someSettings = `root = "mail"
rate = 0
[pickup]
enabled = false
max_header_size = "128KB"
[replay]
trusted_creators = []
[queue]
retry = ["30s", "1h"]
expiry = "1.5d"
delay_report_after = "off"
max_message_size = 1_000
[listener.relay]
networks = ["192.0.2.0/24", "2001:db8::1"]
[pipeline.domains]
"Example.com" = "internal-relay"
[hops.archive.drop]
perm = 0o640
[agents.sender_id]
[[agents.transport_rules.rules]]
name = "Grüße"
when.scl_over = 0
when.any_of_to_cc_header = ["a@example.com"]
then.set_header = { X-Tag = "1" }
`

func TestSettingsReachTheLibraryHoweverTheFileWasSaved(t *testing.T) {
	for _, text := range []string{someSettings, "\ufeff" + mailtest.CRLF(someSettings), mailtest.UTF16(someSettings)} {
		c, err := readConfig(writeConfig(t, text))
		mailtest.Must(t, err)
		rule := c.Agents.TransportRules.Rules[0]
		for i, pair := range [][2]any{
			{c.Rate, new(0)}, {c.Pickup.Enabled, new(false)}, {c.Pickup.MaxHeaderSize, 128 << 10}, {c.Replay.TrustedCreators, []string{}},
			{c.Queue.Retry, []time.Duration{30 * time.Second, time.Hour}}, {c.Queue.Expiry, 36 * time.Hour},
			{c.Queue.DelayReportAfter < 0, true}, {c.Queue.MaxMessageSize, int64(1000)},
			{c.Listener.Relay.Networks, []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::1/128")}},
			{string(c.Pipeline.Domains["Example.com"]), "internal-relay"}, {c.Hops["archive"].Drop.Perm, os.FileMode(0o640)},
			{c.Agents.SenderID != nil, true}, {c.Agents.Journal == nil, true}, {rule.Name, "Grüße"}, {rule.When.SCLOver, new(0)},
			{rule.When.AnyOfToCcHeader, []envelope.Address{"a@example.com"}}, {rule.Then.SetHeader, map[string]string{"X-Tag": "1"}},
		} {
			if !reflect.DeepEqual(pair[0], pair[1]) {
				t.Errorf("setting %d is %#v, want %#v", i, pair[0], pair[1])
			}
		}
	}
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"smart_host = 'x'":                        `line 2: unknown key "smart_host"`,
		"[queue]\nexpiri = '1d'":                  `line 3: unknown key "queue.expiri"`,
		"[agents.sender_filtre]":                  `line 2: unknown key "agents.sender_filtre"`,
		"[[agents.journal.rules]]\nmailbx = 'a'":  "line 3: unknown key",
		"[hops.a.smtp]\npassword = { fil = 'x' }": "line 3: unknown key",
		"[hops.a.smtp]\npassword = 'hunter2'":     "line 3: ",
		"[queue]\nexpiry = 2":                     "line 3: ",
		"[queue]\nexpiry = 'two days'":            "is not a duration",
		"[pickup]\nmax_header_size = '1 mile'":    "is not a size",
		"rate = 'fast'":                           "line 2: ",
		"rate = ":                                 "line 2: ",
		"[listener]\nrefuse_networks = ['x']":     "is not a network",
	} {
		_, err := readConfig(writeConfig(t, "# line 1\n"+text+"\n"))
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "line ") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add(someSettings)
	f.Fuzz(func(t *testing.T, text string) {
		var first, second config
		if decodeTOML([]byte(text), &first) == nil && (decodeTOML([]byte("# again\n"+text), &second) != nil || first.Root != second.Root) {
			t.Fatal("a comment changed the meaning")
		}
	})
}

// keys lists each key under a stand-in type, with the kind of its value.
func keys(t reflect.Type, path string) (all []string) {
	switch {
	case t.Kind() == reflect.Pointer:
		return keys(t.Elem(), path)
	case t.Kind() == reflect.Slice:
		return keys(t.Elem(), path+"[]")
	case t.Kind() == reflect.Map:
		return keys(t.Elem(), path+".*")
	case t.Kind() != reflect.Struct:
		return []string{path + " " + t.Kind().String()}
	case t.Name() != "":
		return []string{path + " " + t.Name()}
	}
	for field := range t.Fields() {
		all = append(all, keys(field.Type, strings.TrimPrefix(path+"."+field.Tag.Get("toml"), "."))...)
	}
	return all
}

func allKeys() []string { return keys(standInStruct(reflect.TypeFor[config]()), "") }

func TestFlagsAndKeysAreAsRecorded(t *testing.T) {
	var features []string
	for _, key := range allKeys() {
		features = append(features, "key "+key)
	}
	for _, command := range kong.Must(&commands{}).Model.Leaves(false) {
		features = append(features, "command "+command.Path())
		for _, group := range command.AllFlags(false) {
			for _, flag := range group {
				features = append(features, fmt.Sprint("flag ", command.Path(), " --", flag.Name))
			}
		}
	}
	mailtest.CheckRecord(t, "../../.ci/api/command.txt", features)
}

func TestTheManualNamesEachKeyAndItsExamplesDecode(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	mailtest.Must(t, err)
	words := strings.FieldsFunc(string(page), func(r rune) bool { return r != '_' && (r < 'a' || r > 'z') && (r < '0' || r > '9') })
	for _, key := range allKeys() {
		path, _, _ := strings.Cut(key, " ")
		for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return strings.ContainsRune(".[]*", r) }) {
			if !slices.Contains(words, name) {
				t.Errorf("the manual lacks %s, of %s", name, path)
			}
		}
	}
	for _, page := range mailtest.Docs(t, "../..") {
		for _, block := range mailtest.CodeBlocks(t, page, "toml") {
			if err := decodeTOML([]byte(block), &config{}); err != nil {
				t.Errorf("%s: %v in\n%s", page, err, block)
			}
		}
	}
}
