package main

import (
	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func fdbCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:     "fdb",
		Short:   "Show the learned MAC addresses",
		Example: "  snoopd fdb --port eth1",
	})
	selected := selectByPortAndVLAN(c)

	return c.runs(func([]string) error {
		if err := selected.check(); err != nil {
			return err
		}
		reply, err := c.call(control.Request{Command: control.MACs})
		if err != nil {
			return err
		}

		macs := keep(reply.MACs, func(mac bridge.MAC) bool { return selected.has(mac.Port, mac.VLAN) })
		return printRows(c.Command, "fdb", c.guests().MACs(macs), (*render.Printer).MACs)
	})
}
