package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func flushCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "flush [groups|macs]",
		Short: "Forget learned groups, MAC addresses or both",
		Long: `Forget learned groups, MAC addresses or both.
The hosts are asked again and flooded meanwhile, so no stream is cut.`,
		Example: `  snoopd flush
  snoopd flush groups --port eth1
  snoopd flush macs --vlan 10`,
		Args:      cobra.ArbitraryArgs,
		ValidArgs: []string{"groups", "macs"},
	})
	port := c.Flags().String("port", "", "only on this `PORT`")
	vlan := c.Flags().Uint16("vlan", 0, "only on VLAN `N`")
	completeFlags(c.Command, c.completePorts, "port")

	return c.runs(func(tables []string) error {
		req, err := flushRequest(tables)
		if err != nil {
			return err
		}
		if *port != "" {
			ports, _, err := c.resolvePorts([]string{*port})
			if err != nil {
				return err
			}
			if req.Scope.Port, err = onePort("--port", *port, ports); err != nil {
				return err
			}
		}
		if c.Flags().Changed("vlan") {
			req.Scope.VLAN = vlan
		}

		reply, err := c.call(req)
		if err != nil {
			return err
		}
		flushed := reply.Flushed
		return printResult(c.Command, flushed, func(p *render.Printer) {
			p.Line(render.Plain, fmt.Sprintf("forgot %d memberships and %d MAC addresses", flushed.Groups, flushed.MACs))
		})
	})
}

// flushRequest returns the request to flush the named tables, or both tables if none is named.
func flushRequest(tables []string) (control.Request, error) {
	if len(tables) == 0 {
		tables = []string{"groups", "macs"}
	}

	req := control.Request{Command: control.Flush}
	for _, table := range tables {
		switch table {
		case "groups":
			req.FlushGroups = true
		case "macs", "fdb":
			req.FlushMACs = true
		default:
			return control.Request{}, fmt.Errorf("cannot flush %q; say groups or macs, and name a port with --port", table)
		}
	}
	return req, nil
}
