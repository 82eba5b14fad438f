package main

import (
	"net"
	"slices"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/control"
)

// complete gives flags their completion. It fails only for a flag that does not exist.
func complete(cmd *cobra.Command, f cobra.CompletionFunc, flags ...string) {
	for _, name := range flags {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, f))
	}
}

func completeInterfaces(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	all, _ := net.Interfaces() // then there is nothing to offer
	for _, i := range all {
		if len(i.HardwareAddr) == 6 {
			names = append(names, i.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func completeSwitches(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return runningNames(), cobra.ShellCompDirectiveNoFileComp
}

func (c *client) completePorts(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	_ = c.findSwitch() // then there is nothing to offer
	if reply, err := c.ask(control.Request{Command: control.Status}); err == nil {
		for _, p := range reply.Status.Ports {
			names = append(names, p.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func (c *client) completeGroups(_ *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	_ = c.findSwitch()
	groups, _ := c.groups(false) // after either error there is nothing to offer
	for _, g := range groups {
		names = append(names, g.Group.String())
	}
	return slices.Compact(names), cobra.ShellCompDirectiveNoFileComp
}
