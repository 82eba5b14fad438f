package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/snoop"
)

func groupsCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:     "groups [GROUP or PREFIX]",
		Aliases: []string{"mdb"},
		Short:   "Show which port has joined which group",
		Example: `  snoopd groups
  snoopd groups 239.1.0.0/16 --port eth1 --hosts
  snoopd groups add 239.1.1.1 eth1`,
		Args: cobra.ArbitraryArgs,
	})
	c.ValidArgsFunction = c.completeGroups
	selected := selectByPortAndVLAN(c)
	hosts := c.Flags().Bool("hosts", false, "show a line for each known host")
	c.AddCommand(
		staticGroupCommand(control.AddStatic, "Send a group to ports whatever their hosts report", "added"),
		staticGroupCommand(control.RemoveStatic, "Remove what `groups add` added", "removed"),
	)

	return c.runs(func(args []string) error {
		prefixes, err := parsePrefixes(args)
		if err != nil {
			return err
		}
		if err := selected.check(); err != nil {
			return err
		}

		withHosts := *hosts || wantsJSON(c.Command) // the JSON has one shape whatever the flags
		groups, err := c.fetchGroups(withHosts)
		if err != nil {
			return err
		}

		groups = keep(groups, func(m snoop.Membership) bool {
			return selected.has(m.Port, m.VLAN) && inPrefixes(m.Group, prefixes)
		})
		return printRows(c.Command, "groups", c.guests().Memberships(groups), (*render.Printer).Groups)
	})
}

// fetchGroups returns the memberships in order. With an error, it returns those that it had received.
func (c *client) fetchGroups(withHosts bool) ([]snoop.Membership, error) {
	var groups []snoop.Membership
	req := control.Request{Command: control.Groups, Hosts: withHosts}
	err := control.Call(c.Context(), c.socket, req, func(page control.Reply) error {
		groups = append(groups, page.Groups...)
		return nil
	})

	// A membership that ended and began again during the listing is in two pages.
	slices.SortFunc(groups, snoop.Membership.Compare)
	groups = slices.CompactFunc(groups, func(a, b snoop.Membership) bool { return a.Compare(b) == 0 })
	return groups, err
}

func parsePrefixes(args []string) ([]netip.Prefix, error) {
	var prefixes []netip.Prefix
	for _, arg := range args {
		if arg == "show" { // as in `bridge mdb show`
			continue
		}

		prefix, err := config.ParseGroups(arg)
		if err != nil {
			if _, addrErr := config.ParseAddr(arg); addrErr != nil {
				return nil, errors.Join(err, errors.New("a port goes after --port"))
			}
			return nil, err
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

// inPrefixes reports whether one of the prefixes has the group. An empty list has every group.
func inPrefixes(group netip.Addr, prefixes []netip.Prefix) bool {
	return len(prefixes) == 0 || slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(group) })
}

// staticGroupCommand makes `groups add` or `groups del`. pastTense is the verb of its confirmation.
func staticGroupCommand(command control.Command, short, pastTense string) *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   string(command) + " GROUP PORT...",
		Short: short,
		Example: fmt.Sprintf(`  snoopd groups %[1]s 239.1.1.1 eth1 eth2
  snoopd groups %[1]s 232.1.1.1 eth1 --source 10.0.0.9 --vlan 10`, command),
		Args: cobra.ArbitraryArgs,
	})
	c.ValidArgsFunction = c.completeGroupThenPorts

	sources := c.Flags().StringSlice("source", nil, "only from this `IP` address (repeatable)")
	ports := c.Flags().StringArray("port", nil, "another way to name a `PORT` (repeatable)")
	vlan := c.Flags().Uint16("vlan", 0, "VLAN `N`; without it, each port's untagged one")
	completeFlags(c.Command, c.completePorts, "port")

	return c.runs(func(args []string) error {
		hasPort := len(args) > 1 || len(*ports) > 0
		if len(args) == 0 || !hasPort {
			return fmt.Errorf("name a group and its ports, as in `%s 239.1.1.1 eth1`", c.CommandPath())
		}
		group, err := config.ParseAddr(args[0])
		if err != nil {
			return err
		}

		static := bridge.StaticGroup{VLAN: *vlan, Group: group}
		static.Ports, _, _ = c.resolvePorts(slices.Concat(*ports, args[1:])) // the request below reports any error
		for _, text := range *sources {
			source, err := config.ParseAddr(text)
			if err != nil {
				return fmt.Errorf("--source: %w", err)
			}
			static.Sources = append(static.Sources, source)
		}

		if _, err := c.call(control.Request{Command: command, Static: static}); err != nil {
			return err
		}
		return printSuccess(c.Command, fmt.Sprintf("%s %v on %s", pastTense, group, strings.Join(static.Ports, ", ")))
	})
}
