package main

import (
	"net"
	"slices"

	"github.com/spf13/cobra"
)

// Shell completion has no place to show an error. So after one, these functions offer what they have.

const ethernetAddrLen = 6

// completeFlags sets how the values of these flags are completed. It exits if a flag does not exist.
func completeFlags(cmd *cobra.Command, complete cobra.CompletionFunc, flags ...string) {
	for _, flag := range flags {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, complete))
	}
}

func completeWords(words ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)
}

// completeInterfaces offers the Ethernet interfaces of this machine.
func completeInterfaces(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	interfaces, _ := net.Interfaces()

	var names []string
	for _, iface := range interfaces {
		if len(iface.HardwareAddr) == ethernetAddrLen {
			names = append(names, iface.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

func completeSwitches(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return runningSwitchNames(), cobra.ShellCompDirectiveNoFileComp
}

// completePorts offers the ports of the running switch.
func (c *client) completePorts(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	_ = c.chooseSwitch()
	status, err := c.fetchStatus()
	if err != nil {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return portNames(status.Ports), cobra.ShellCompDirectiveNoFileComp
}

// completeGroups offers the joined groups, for the first argument only.
func (c *client) completeGroups(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	_ = c.chooseSwitch()
	memberships, _ := c.fetchGroups(false)

	var groups []string
	for _, m := range memberships {
		groups = append(groups, m.Group.String())
	}
	return slices.Compact(groups), cobra.ShellCompDirectiveNoFileComp
}

func (c *client) completeGroupThenPorts(cmd *cobra.Command, args []string, word string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return c.completeGroups(cmd, args, word)
	}
	return c.completePorts(cmd, args, word)
}
