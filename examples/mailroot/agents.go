package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mailroot/mailroot/agent"
	"github.com/mailroot/mailroot/agent/dkim"
	"github.com/mailroot/mailroot/agent/filter"
	"github.com/mailroot/mailroot/agent/journal"
	"github.com/mailroot/mailroot/agent/milter"
	"github.com/mailroot/mailroot/agent/rewrite"
	"github.com/mailroot/mailroot/agent/rules"
)

// agentsConfig has a table for each built-in agent. An agent runs if its table is there.
type agentsConfig struct {
	// Order names agents that go first. The rest follow in Exchange's order.
	Order []string
	// Disabled names agents that start switched off.
	Disabled []string

	ConnectionFilter *filter.ConnectionConfig
	RewriteInbound   *rewrite.InboundConfig
	EdgeRules        *rules.EdgeConfig
	ContentFilter    *filter.ContentConfig
	SenderID         *filter.SenderIDConfig
	SenderFilter     *filter.SenderConfig
	RecipientFilter  *filter.RecipientConfig
	ProtocolAnalysis *filter.ProtocolAnalysisConfig
	AttachmentFilter *filter.AttachmentConfig
	RewriteOutbound  *rewrite.OutboundConfig
	DKIMVerifier     *dkim.VerifierConfig
	Milters          []milter.Config
	TransportRules   *rules.Config
	Protect          *protectConfig
	Journal          *journal.Config
}

// An agentList collects agents, and keeps the first error.
type agentList struct {
	agents []agent.Agent
	err    error
}

// addAgent makes an agent if it has settings, and returns it.
func addAgent[Config any, A agent.Agent](l *agentList, key string, settings *Config, construct func(Config) (A, error)) (made A) {
	if settings == nil || l.err != nil {
		return made
	}
	made, err := construct(*settings)
	if err != nil {
		l.err = fmt.Errorf("agents.%s: %w", key, err)
	}
	l.agents = append(l.agents, made)
	return made
}

func (g *gateway) agents() ([]agent.Agent, error) {
	c, l := &g.cfg.Agents, &agentList{}
	connection := addAgent(l, "connection_filter", c.ConnectionFilter, filter.NewConnection)
	addAgent(l, "rewrite_inbound", c.RewriteInbound, rewrite.NewInbound)
	addAgent(l, "edge_rules", c.EdgeRules, func(settings rules.EdgeConfig) (agent.Agent, error) {
		settings.Logger = g.logger
		return rules.NewEdge(settings)
	})
	addAgent(l, "content_filter", c.ContentFilter, filter.NewContent)
	addAgent(l, "sender_id", c.SenderID, filter.NewSenderID)
	addAgent(l, "sender_filter", c.SenderFilter, func(settings filter.SenderConfig) (*filter.Sender, error) {
		if settings.Action == filter.ActionKeep {
			settings.Dir = g.cfg.dir(settings.Dir, "filter")
		}
		return filter.NewSender(settings)
	})
	addAgent(l, "recipient_filter", c.RecipientFilter, filter.NewRecipient)
	addAgent(l, "protocol_analysis", c.ProtocolAnalysis, func(settings filter.ProtocolAnalysisConfig) (*filter.ProtocolAnalysis, error) {
		settings.Connection = connection
		return filter.NewProtocolAnalysis(settings)
	})
	addAgent(l, "attachment_filter", c.AttachmentFilter, filter.NewAttachment)
	addAgent(l, "rewrite_outbound", c.RewriteOutbound, rewrite.NewOutbound)
	addAgent(l, "dkim_verifier", c.DKIMVerifier, func(settings dkim.VerifierConfig) (agent.Agent, error) {
		settings.Hostname = cmp.Or(settings.Hostname, g.cfg.Hostname)
		return dkim.NewVerifier(settings)
	})
	for _, settings := range c.Milters {
		settings.Hostname = cmp.Or(settings.Hostname, g.cfg.Hostname)
		addAgent(l, "milters", &settings, milter.New)
	}
	addAgent(l, "transport_rules", c.TransportRules, func(settings rules.Config) (agent.Agent, error) {
		settings.Logger = g.logger
		return rules.New(settings)
	})
	g.addProtection(l, c.Protect)
	addAgent(l, "journal", c.Journal, journal.New)
	return l.agents, l.err
}

// arrange applies the order and the disabled list.
func (c *agentsConfig) arrange(pipeline *agent.Pipeline) error {
	for _, name := range slices.Backward(c.Order) {
		if err := pipeline.SetPriority(name, 1); err != nil {
			return fmt.Errorf("agents.order: %w", err)
		}
	}
	for _, name := range c.Disabled {
		if err := pipeline.SetEnabled(name, false); err != nil {
			return fmt.Errorf("agents.disabled: %w", err)
		}
	}
	return nil
}
