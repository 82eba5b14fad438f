package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
)

func whyCommand() *cobra.Command {
	req := control.Request{Command: control.Why}
	q := &req.Question
	var source string
	var only *selection
	c := newClient(&cobra.Command{
		Use: "why GROUP", Short: "Say whether a stream arrives, which ports get it, and why", Args: exactly(1, "a group"),
		Example: "  snoopd why 239.1.1.1\n  snoopd why 232.1.1.1 --source 10.0.0.9 --vlan 10 --port eth2",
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
		if req.Look < 0 || req.Look > control.LongestLook {
			return fmt.Errorf("--look takes a time from 0s to %gs", control.LongestLook.Seconds())
		}
		x, err := c.explanation(req, only)
		if err != nil {
			return err
		}
		return output(c.Command, c.json, x, func(p *render.Printer) { p.Explanation(*q, x) })
	})
	c.Flags().StringVar(&source, "source", "", "the sender's `IP` address; without it, any")
	c.Flags().Uint16Var(&q.VLAN, "vlan", 0,
		"the stream's VLAN `N`; without it, the one that it arrives in, or else the untagged one")
	c.Flags().StringVar(&q.From, "from", "", "the `PORT` on which the stream comes in")
	c.Flags().DurationVar(&req.Look, "look", 1200*time.Millisecond, "wait so long for a frame of the stream; 0 asks only the table")
	only, c.ValidArgsFunction = c.selectPorts(), c.completeGroups
	complete(c.Command, c.completePorts, "from")
	return c.Command
}

func (c *client) explanation(req control.Request, only *selection) (*bridge.Explanation, error) {
	if err := only.check(); err != nil {
		return nil, err
	}
	reply, err := c.ask(req)
	if err != nil {
		return nil, err
	}
	x := reply.Explanation
	if x == nil { // the daemon is older
		x = &bridge.Explanation{}
		for _, a := range reply.Answers {
			x.Ports = append(x.Ports, bridge.Fate{Answer: a})
		}
	}
	x.Ports = keep(x.Ports, func(f bridge.Fate) bool { return only.hasPort(f.Port) })
	return x, nil
}
