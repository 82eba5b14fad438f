package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func portsCommand() *cobra.Command {
	var only *selection
	c := newClient(&cobra.Command{
		Use: "ports", Short: "Show each port's counters, and its drops by reason",
		Example: "  snoopd ports\n  snoopd ports add eth3 --vlan 10",
	}, func(c *client, _ []string) error {
		reply, err := c.ask(control.Request{Command: control.Status})
		if err != nil {
			return err
		}
		if err := only.check(); err != nil {
			return err
		}
		ports := keep(reply.Status.Ports, func(p bridge.Port) bool { return only.hasPort(p.Name) && only.carries(p) })
		return output(c.Command, c.json, map[string][]bridge.Port{"ports": ports}, func(p *render.Printer) { p.Ports(ports) })
	})
	only = c.selectPorts().andVLAN()
	c.AddCommand(addPortsCommand(), removePortsCommand())
	return c.Command
}

func addPortsCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use: "add PORT...", Short: "Add ports to the running switch, or change their settings", Args: cobra.ArbitraryArgs,
		Long: "Add ports to the running switch, or change their settings. A PORT may be a quoted pattern.\n" +
			"Settings that are not given stay as they are. The change survives a reload and a hitless restart.",
		Example:           "  snoopd ports add eth3\n  snoopd ports add eth4 --vlan 10 --tagged 20-29,40 --isolated",
		ValidArgsFunction: completeInterfaces,
	}, func(c *client, names []string) error {
		settings, err := portSettings(c.Flags())
		if err != nil {
			return err
		}
		return c.editPorts(control.AddPorts, names, settings, "added")
	})
	f := c.Flags()
	f.Uint16("vlan", 0, "the untagged VLAN `N`; 0 for none")
	f.StringSlice("tagged", nil, "the tagged `VLANS`, as in 10-20,30")
	f.String("router", "auto", "`auto|always|never`")
	f.Bool("fast-leave", false, "stop a group as its last known host leaves")
	f.Bool("flood-unregistered", false, "also get the groups that no port has joined")
	f.Uint32("max-groups", 0, "let its hosts join at most `N` groups")
	f.Bool("isolated", false, "exchange nothing with other isolated ports")
	f.Bool("learning", true, "learn MAC addresses; --learning=false does not")
	f.Uint32("storm-limit", 0, "have at most `N` of its frames a second flooded; 0 for any number")
	complete(c.Command, cobra.FixedCompletions([]string{"auto", "always", "never"}, cobra.ShellCompDirectiveNoFileComp), "router")
	return c.Command
}

func removePortsCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use: "del PORT...", Short: "Take ports off the running switch, and put their interfaces back", Args: cobra.ArbitraryArgs,
		Example: "  snoopd ports del eth3",
	}, func(c *client, names []string) error {
		return c.editPorts(control.RemovePorts, names, bridge.PortEdit{}, "removed")
	})
	c.ValidArgsFunction = c.completePorts
	return c.Command
}

func (c *client) editPorts(command control.Command, names []string, edit bridge.PortEdit, result string) (err error) {
	if len(names) == 0 {
		return fmt.Errorf("name a port, as in `%s eth3`", c.CommandPath())
	}
	req := control.Request{Command: command}
	for _, name := range names {
		edit.Name, err = config.ParsePortName(name)
		if err != nil {
			return fmt.Errorf("port %w", err)
		}
		req.Ports = append(req.Ports, edit)
	}
	if _, err := c.ask(req); err != nil {
		return err
	}
	return done(c.Command, c.json, result+" "+strings.Join(names, ", "))
}

// given returns a flag's value, or nil if it was not given.
func given[T bool | string | uint16 | uint32 | []string](f *pflag.FlagSet, name string, get func(string) (T, error)) *T {
	if !f.Changed(name) {
		return nil
	}
	value, _ := get(name) // it is of that type
	return &value
}

func portSettings(f *pflag.FlagSet) (bridge.PortEdit, error) {
	edit := bridge.PortEdit{
		FastLeave: given(f, "fast-leave", f.GetBool), FloodUnregistered: given(f, "flood-unregistered", f.GetBool),
		Isolated: given(f, "isolated", f.GetBool), Learning: given(f, "learning", f.GetBool), VLAN: given(f, "vlan", f.GetUint16),
	}
	if n := given(f, "max-groups", f.GetUint32); n != nil {
		if *n < 1 || *n > config.MaxGroupsLimit {
			return edit, fmt.Errorf("--max-groups: give a whole number from 1 to %d", config.MaxGroupsLimit)
		}
		edit.MaxGroups = new(int(*n))
	}
	if n := given(f, "storm-limit", f.GetUint32); n != nil {
		edit.StormLimit = new(int(*n))
	}
	if text := given(f, "router", f.GetString); text != nil {
		mode, err := config.ParseRouter(*text)
		if err != nil {
			return edit, fmt.Errorf("--router: %w", err)
		}
		edit.Router = &mode
	}
	if ranges := given(f, "tagged", f.GetStringSlice); ranges != nil {
		edit.Tagged = &[]uint16{}
		for _, text := range *ranges {
			ids, err := config.ParseVLANs(text)
			if err != nil {
				return edit, fmt.Errorf("--tagged: %w", err)
			}
			*edit.Tagged = append(*edit.Tagged, ids...)
		}
	}
	return edit, nil
}
