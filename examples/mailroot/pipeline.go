package main

import (
	"context"
	"errors"
	"strconv"

	"github.com/alecthomas/kong"
)

type pipelineCommand struct {
	clientFlags

	List    listAgentsCommand `cmd:"" default:"1" help:"Show which agents stand on which events, and which have met mail."`
	Enable  agentCommand      `cmd:"" help:"Switch an agent on, until the gateway stops."`
	Disable agentCommand      `cmd:"" help:"Switch an agent off, until the gateway stops."`
	Move    moveAgentCommand  `cmd:"" help:"Give an agent another priority, until the gateway stops."`
}

type listAgentsCommand struct{}

func (listAgentsCommand) Run(ctx context.Context, p *pipelineCommand) error {
	return query(ctx, &p.clientFlags, "agents", nil, showAgents)
}

type agentCommand struct {
	Name string `arg:"" help:"The agent."`
}

func (cmd *agentCommand) Run(ctx context.Context, p *pipelineCommand, k *kong.Context) error {
	return p.steer(ctx, k.Selected().Name, request{"agent": {cmd.Name}})
}

type moveAgentCommand struct {
	Name     string `arg:"" help:"The agent."`
	Priority int    `arg:"" help:"Its new place, from 1."`
}

func (cmd *moveAgentCommand) Run(ctx context.Context, p *pipelineCommand) error {
	return p.steer(ctx, "move", request{"agent": {cmd.Name}, "priority": {strconv.Itoa(cmd.Priority)}})
}

func (p *pipelineCommand) steer(ctx context.Context, verb string, params request) error {
	return p.connect(ctx, func(c *client) error {
		if !c.live {
			return errors.New("the gateway is not running; set agents.order and agents.disabled in its configuration")
		}
		return c.change(verb+"-agent", params, verb+" "+params.Get("agent")+": done")
	})
}
