package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/snoop"
)

func statusCommand() *cobra.Command {
	return newClient(&cobra.Command{
		Use: "status", Short: "Show the datapath, the querier, router ports and warnings",
		Example: "  snoopd status\n  snoopd status --json | jq .warnings",
	}, func(c *client, _ []string) error {
		reply, err := c.ask(control.Request{Command: control.Status})
		if err != nil {
			return err
		}
		return output(c.Command, c.json, reply.Status, func(p *render.Printer) { p.Status(reply.Status) })
	}).Command
}

func fdbCommand() *cobra.Command {
	return newClient(&cobra.Command{
		Use: "fdb", Short: "Show the learned MAC addresses", Example: "  snoopd fdb | grep eth1",
	}, func(c *client, _ []string) error {
		reply, err := c.ask(control.Request{Command: control.MACs})
		if err != nil {
			return err
		}
		return output(c.Command, c.json, map[string][]bridge.MAC{"fdb": reply.MACs}, func(p *render.Printer) { p.MACs(reply.MACs) })
	}).Command
}

func (c *client) groups(hosts bool) ([]snoop.Membership, error) {
	groups := []snoop.Membership{}
	err := control.Call(c.Context(), c.socket, control.Request{Command: control.Groups, Hosts: hosts}, func(r control.Reply) error {
		groups = append(groups, r.Groups...)
		return nil
	})
	slices.SortFunc(groups, snoop.Membership.Compare)
	// One that left and joined again while the pages came is in two of them.
	return slices.CompactFunc(groups, func(a, b snoop.Membership) bool { return a.Compare(b) == 0 }), err
}

func groupsCommand() *cobra.Command {
	var hosts bool
	c := newClient(&cobra.Command{
		Use: "groups", Short: "Show which port has joined which group",
		Example: "  snoopd groups\n  snoopd groups --hosts\n  snoopd groups add 239.1.1.1 eth1",
	}, func(c *client, _ []string) error {
		groups, err := c.groups(hosts || c.json) // JSON has one shape whatever the flags
		if err != nil {
			return err
		}
		return output(c.Command, c.json, map[string][]snoop.Membership{"groups": groups}, func(p *render.Printer) { p.Groups(groups) })
	})
	c.Flags().BoolVar(&hosts, "hosts", false, "show each known host under its group")
	c.AddCommand(
		staticCommand(control.AddStatic, "Send a group to ports whatever their hosts report", "added"),
		staticCommand(control.RemoveStatic, "Remove what `groups add` added", "removed"))
	return c.Command
}

func whyCommand() *cobra.Command {
	var q bridge.Question
	var source string
	c := newClient(&cobra.Command{
		Use: "why GROUP", Short: "Say for every port whether it gets a stream, and why", Args: exactly(1, "a group"),
		Example: "  snoopd why 239.1.1.1\n  snoopd why 232.1.1.1 --source 10.0.0.9 --from eth1 --vlan 10",
	}, func(c *client, args []string) (err error) {
		q.Group, err = config.ParseAddr(args[0])
		if err != nil {
			return err
		}
		if source != "" {
			q.Source, err = config.ParseAddr(source)
			if err != nil {
				return fmt.Errorf("--source: %w", err)
			}
		}
		if err := bridge.CheckStream(q.VLAN, q.Group, q.Source); err != nil {
			return err
		}
		reply, err := c.ask(control.Request{Command: control.Why, Question: q})
		if err != nil {
			return err
		}
		asJSON := map[string][]bridge.Answer{"ports": reply.Answers}
		return output(c.Command, c.json, asJSON, func(p *render.Printer) { p.Answers(reply.Answers) })
	})
	c.Flags().StringVar(&source, "source", "", "the sender's `IP` address; without it, any that a port wants")
	c.Flags().Uint16Var(&q.VLAN, "vlan", 0, "the stream's VLAN `N`; without it, the untagged one")
	c.Flags().StringVar(&q.From, "from", "", "the `PORT` on which the stream comes in")
	c.ValidArgsFunction = c.completeGroups
	complete(c.Command, c.completePorts, "from")
	return c.Command
}
