package rules

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/internal/origin"
	"github.com/mailroot/mailroot/agent/internal/search"
	"github.com/mailroot/mailroot/envelope"
)

const (
	transportName = "transport-rules"
	edgeName      = "edge-rules"

	defaultMaxTextSize = 4 << 20
)

// Config holds the settings of the transport rule agent.
type Config struct {
	// Rules run in order of priority.
	Rules []Rule
	// MaxTextSize is how many bytes of text are read from a message's body, and again
	// from all its attachments. The rest is [Unreadable]. The text is held in memory.
	// The default is 4 MiB; negative means no limit.
	MaxTextSize int
	// ExtractText reads the attachments that the agent cannot, such as PDF. By default
	// they are Unreadable.
	ExtractText Extractor
	// Logger gets the Log action, matches in test mode and rules that failed, all of
	// which are events too. Nil logs nothing.
	Logger *slog.Logger
}

// EdgeConfig holds the settings of the edge rule agent. All but Directories are as in
// [Config].
type EdgeConfig struct {
	Rules       []Rule
	MaxTextSize int
	ExtractText Extractor
	Logger      *slog.Logger
	// Directories applies the rules to Pickup and Replay mail too, on
	// OnSubmittedMessage. By default it is left alone.
	Directories bool
}

// An Extractor returns the text of a file, whose name and content are a stranger's. Any
// error makes the file [Unreadable]. It is called from several goroutines at once.
type Extractor func(ctx context.Context, filename string, content envelope.Body) (string, error)

// New returns the agent "transport-rules", which runs on OnRoutedMessage. It passes over
// journal reports and the gateway's own delivery reports. An error names the rule.
func New(config Config) (agent.Agent, error) {
	set, err := newRuleSet(transportName, config)
	if err != nil {
		return nil, err
	}
	return agent.New(transportName, agent.Hooks{OnRoutedMessage: set.run}), nil
}

// NewEdge returns the agent "edge-rules", which runs on OnEndOfData, so that a rejection
// is the SMTP reply. An error names the rule.
func NewEdge(config EdgeConfig) (agent.Agent, error) {
	set, err := newRuleSet(edgeName, Config{config.Rules, config.MaxTextSize, config.ExtractText, config.Logger})
	if err != nil {
		return nil, err
	}
	hooks := agent.Hooks{OnEndOfData: set.run}
	if config.Directories {
		hooks.OnSubmittedMessage = func(ctx context.Context, m *agent.Mail) error {
			if !origin.IsDirectory(m.Envelope) {
				return nil
			}
			return set.run(ctx, m)
		}
	}
	return agent.New(edgeName, hooks), nil
}

// A ruleSet is never changed once it is made.
type ruleSet struct {
	name        string
	rules       []*rule
	fingerprint string // differs for other rules
	progress    string // the property that says how far a message got in them
	index       search.Index
	maxText     int
	extract     Extractor
	logger      *slog.Logger
}

func newRuleSet(name string, config Config) (*ruleSet, error) {
	set := &ruleSet{
		name: name, progress: name + ".progress", extract: config.ExtractText,
		maxText: cmp.Or(config.MaxTextSize, defaultMaxTextSize),
		logger:  cmp.Or(config.Logger, slog.New(slog.DiscardHandler)).With("agent", name),
	}
	if set.maxText < 0 {
		set.maxText = math.MaxInt - 1
	}
	names := map[string]bool{}
	for i, given := range config.Rules {
		r, err := compileRule(given, set)
		if err == nil && names[given.Name] {
			err = fmt.Errorf("an earlier rule has the name %q too", given.Name)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: rule %d (%.128q): %w", name, i+1, given.Name, err)
		}
		if names[given.Name] = true; !r.Disabled {
			set.rules = append(set.rules, r)
		}
	}
	slices.SortStableFunc(set.rules, func(a, b *rule) int { return cmp.Compare(a.Priority, b.Priority) })
	set.index.Build()
	described, err := json.Marshal(config.Rules)
	sum := sha256.Sum256(described)
	set.fingerprint = fmt.Sprintf("%x", sum[:8])
	return set, err
}
