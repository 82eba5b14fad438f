package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func portsCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "ports",
		Short: "Show each port's counters, and its drops by reason",
		Example: `  snoopd ports
  snoopd ports add eth3 --vlan 10`,
	})
	selected := selectByPortAndVLAN(c)
	c.AddCommand(addPortsCommand(), removePortsCommand())

	return c.runs(func([]string) error {
		if err := selected.check(); err != nil {
			return err
		}
		status, err := c.fetchStatus()
		if err != nil {
			return err
		}

		guests := c.guestsOf(status)
		ports := keep(status.Ports, func(port bridge.Port) bool {
			return selected.hasPort(port.Name) && selected.hasVLANOf(port)
		})
		return printRows(c.Command, "ports", guests.Ports(ports), (*render.Printer).Ports)
	})
}

// hasVLANOf reports whether the port is in the selected VLAN. A port without VLAN settings is in every VLAN.
func (s *selection) hasVLANOf(port bridge.Port) bool {
	if port.VLAN == 0 && len(port.Tagged) == 0 {
		return true
	}
	return s.hasVLAN(port.VLAN) || slices.ContainsFunc(port.Tagged, s.hasVLAN)
}

func portNames(ports []bridge.Port) []string {
	var names []string
	for _, port := range ports {
		names = append(names, port.Name)
	}
	return names
}

func addPortsCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "add PORT...",
		Short: "Add ports to the running switch, or change their settings",
		Long: `Add ports to the running switch, or change their settings. A PORT may be a quoted pattern.
Settings that are not given stay as they are. The change survives a reload and a hitless restart.`,
		Example: `  snoopd ports add eth3
  snoopd ports add eth4 --vlan 10 --tagged 20-29,40 --isolated`,
		Args:              cobra.ArbitraryArgs,
		ValidArgsFunction: completeInterfaces,
	})

	f := c.Flags()
	f.Uint16("vlan", 0, "the untagged VLAN `N`; 0 for none")
	f.StringSlice("tagged", nil, "the tagged `VLANS`, as in 10-20,30")
	f.Bool("uplink", false, "it leads to another's network; --uplink=false says that it never does")
	f.String("router", "auto", "`auto|always|never`")
	f.Bool("fast-leave", false, "stop a group as its last known host leaves")
	f.Bool("flood-unregistered", false, "also get the groups that no port has joined")
	f.Uint32("max-groups", 0, "let its hosts join at most `N` groups")
	f.Bool("isolated", false, "exchange nothing with other isolated ports")
	f.Bool("learning", true, "learn MAC addresses; --learning=false does not")
	f.Uint32("storm-limit", 0, "have at most `N` of its frames a second flooded; 0 for any number")
	completeFlags(c.Command, completeWords("auto", "always", "never"), "router")

	return c.runs(func(names []string) error {
		edit, err := parsePortEdit(f)
		if err != nil {
			return err
		}
		if err := editPorts(c, control.AddPorts, names, edit); err != nil {
			return err
		}
		return printSuccess(c.Command, "added "+strings.Join(names, ", "))
	})
}

func removePortsCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:     "del PORT...",
		Short:   "Take ports off the running switch, and put their interfaces back",
		Example: "  snoopd ports del eth3",
		Args:    cobra.ArbitraryArgs,
	})
	c.ValidArgsFunction = c.completePorts

	return c.runs(func(names []string) error {
		if err := editPorts(c, control.RemovePorts, names, bridge.PortEdit{}); err != nil {
			return err
		}
		return printSuccess(c.Command, "removed "+strings.Join(names, ", "))
	})
}

// editPorts sends one request, with the same edit for each of the named ports.
func editPorts(c *client, command control.Command, names []string, edit bridge.PortEdit) error {
	if len(names) == 0 {
		return fmt.Errorf("name a port, as in `%s eth3`", c.CommandPath())
	}

	req := control.Request{Command: command}
	for _, text := range names {
		name, err := config.ParsePortName(text)
		if err != nil {
			return fmt.Errorf("port %w", err)
		}
		edit.Name = name
		req.Ports = append(req.Ports, edit)
	}

	_, err := c.call(req)
	return err
}

// parsePortEdit reads the flags of `ports add`. A setting whose flag was not given stays nil.
func parsePortEdit(f *pflag.FlagSet) (bridge.PortEdit, error) {
	edit := bridge.PortEdit{
		VLAN:              ifGiven(f, "vlan", f.GetUint16),
		FastLeave:         ifGiven(f, "fast-leave", f.GetBool),
		FloodUnregistered: ifGiven(f, "flood-unregistered", f.GetBool),
		Isolated:          ifGiven(f, "isolated", f.GetBool),
		Learning:          ifGiven(f, "learning", f.GetBool),
	}

	if limit := ifGiven(f, "max-groups", f.GetUint32); limit != nil {
		if *limit < 1 || *limit > config.MaxGroupsLimit {
			return bridge.PortEdit{}, fmt.Errorf("--max-groups: give a whole number from 1 to %d", config.MaxGroupsLimit)
		}
		edit.MaxGroups = new(int(*limit))
	}
	if limit := ifGiven(f, "storm-limit", f.GetUint32); limit != nil {
		edit.StormLimit = new(int(*limit))
	}

	if isUplink := ifGiven(f, "uplink", f.GetBool); isUplink != nil {
		edit.Uplink = new(config.UplinkMode(*isUplink))
	}
	if text := ifGiven(f, "router", f.GetString); text != nil {
		mode, err := config.ParseRouter(*text)
		if err != nil {
			return bridge.PortEdit{}, fmt.Errorf("--router: %w", err)
		}
		edit.Router = &mode
	}

	if ranges := ifGiven(f, "tagged", f.GetStringSlice); ranges != nil {
		tagged := []uint16{} // nil would reach the daemon as null, which means no change
		for _, text := range *ranges {
			vlans, err := config.ParseVLANs(text)
			if err != nil {
				return bridge.PortEdit{}, fmt.Errorf("--tagged: %w", err)
			}
			tagged = append(tagged, vlans...)
		}
		edit.Tagged = &tagged
	}
	return edit, nil
}

// ifGiven returns a flag's value, or nil if the flag was not given.
func ifGiven[T bool | string | uint16 | uint32 | []string](f *pflag.FlagSet, name string, get func(string) (T, error)) *T {
	if !f.Changed(name) {
		return nil
	}
	value, _ := get(name) // fails only for a flag of another type
	return &value
}
