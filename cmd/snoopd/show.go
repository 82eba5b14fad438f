package main

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/snoop"
)

// startTime is how long `status --wait` gives a daemon to come.
const startTime = 30 * time.Second

func statusCommand() *cobra.Command {
	var wait bool
	c := newClient(&cobra.Command{
		Use: "status", Short: "Show the datapath, the querier, router ports and warnings",
		Example: "  snoopd status\n  snoopd status --json | jq .warnings\n  snoopd run eth1 eth2 & snoopd status --wait",
	}, func(c *client, _ []string) error {
		reply, err := c.ask(control.Request{Command: control.Status})
		for end := time.Now().Add(startTime); wait && errors.Is(err, control.ErrNoDaemon) && time.Now().Before(end); {
			time.Sleep(50 * time.Millisecond)
			if err := c.findSwitch(); err != nil {
				return err
			}
			reply, err = c.ask(control.Request{Command: control.Status})
		}
		if err != nil {
			return err
		}
		return output(c.Command, c.json, reply.Status, func(p *render.Printer) { p.Status(reply.Status) })
	})
	c.Flags().BoolVar(&wait, "wait", false, "give a daemon that is starting 30 s to come")
	return c.Command
}

func fdbCommand() *cobra.Command {
	var only *selection
	c := newClient(&cobra.Command{
		Use: "fdb", Short: "Show the learned MAC addresses", Example: "  snoopd fdb --port eth1",
	}, func(c *client, _ []string) error {
		if err := only.check(); err != nil {
			return err
		}
		reply, err := c.ask(control.Request{Command: control.MACs})
		if err != nil {
			return err
		}
		macs := keep(reply.MACs, func(m bridge.MAC) bool { return only.has(m.Port, m.VLAN) })
		return output(c.Command, c.json, map[string][]bridge.MAC{"fdb": macs}, func(p *render.Printer) { p.MACs(macs) })
	})
	only = c.selectPorts().andVLAN()
	return c.Command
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
	var only *selection
	c := newClient(&cobra.Command{
		Use: "groups [GROUP or PREFIX]", Aliases: []string{"mdb"},
		Short: "Show which port has joined which group", Args: cobra.ArbitraryArgs,
		Example: "  snoopd groups\n  snoopd groups 239.1.0.0/16 --port eth1 --hosts\n  snoopd groups add 239.1.1.1 eth1",
	}, func(c *client, args []string) error {
		prefixes, err := parsePrefixes(args)
		if err == nil {
			err = only.check()
		}
		if err != nil {
			return err
		}
		groups, err := c.groups(hosts || c.json) // JSON has one shape whatever the flags
		if err != nil {
			return err
		}
		groups = keep(groups, func(m snoop.Membership) bool {
			inside := func(p netip.Prefix) bool { return p.Contains(m.Group) }
			return only.has(m.Port, m.VLAN) && (len(prefixes) == 0 || slices.ContainsFunc(prefixes, inside))
		})
		return output(c.Command, c.json, map[string][]snoop.Membership{"groups": groups}, func(p *render.Printer) { p.Groups(groups) })
	})
	only, c.ValidArgsFunction = c.selectPorts().andVLAN(), c.completeGroups
	c.Flags().BoolVar(&hosts, "hosts", false, "show a line for each known host")
	c.AddCommand(
		staticCommand(control.AddStatic, "Send a group to ports whatever their hosts report", "added"),
		staticCommand(control.RemoveStatic, "Remove what `groups add` added", "removed"))
	return c.Command
}

func parsePrefixes(args []string) (prefixes []netip.Prefix, _ error) {
	for _, arg := range args {
		if arg == "show" { // as in `bridge mdb show`
			continue
		}
		prefix, err := config.ParseGroups(arg)
		if _, notAddress := config.ParseAddr(arg); err != nil && notAddress != nil {
			return nil, errors.Join(err, errors.New("a port goes after --port"))
		}
		if err != nil {
			return nil, err
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}
