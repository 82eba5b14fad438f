package main

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/snoop"
)

// eventLine is an event as JSON. Missed is set in an event of kind "missed".
type eventLine struct {
	snoop.Event
	Missed uint64 `json:"missed"`
}

func jsonEvent(ev snoop.Event) snoop.Event {
	ev.Time = ev.Time.Round(0)
	if ev.Sources == nil {
		ev.Sources = []netip.Addr{}
	}
	return ev
}

func monitorCommand() *cobra.Command {
	var only *selection
	c := newClient(&cobra.Command{
		Use: "monitor", Short: "Print joins, leaves and other events as they happen",
		Example: "  snoopd monitor\n  snoopd monitor --json | jq 'select(.event == \"expiry\")'",
	}, func(c *client, _ []string) error {
		ctx, stop := c.untilSignal()
		defer stop()
		p := render.NewPrinter(c.OutOrStdout())
		return control.Call(ctx, c.socket, control.Request{Command: control.Monitor}, func(r control.Reply) error {
			ev := r.Event
			if r.Missed > 0 {
				cause := fmt.Sprintf("%d events were missed, because they came faster than they were read", r.Missed)
				ev = &snoop.Event{Time: time.Now(), Kind: "missed", Cause: cause}
			}
			switch {
			case ev == nil, r.Missed == 0 && !only.concerns(ev):
				return nil
			case c.json:
				return render.JSON(c.OutOrStdout(), eventLine{jsonEvent(*ev), r.Missed})
			}
			p.Event(ev.Time.Local().Format("15:04:05.000"), ev)
			return p.Flush()
		})
	})
	only = c.selectPorts().andVLAN()
	return c.Command
}

// concerns keeps the events of the whole switch too, since they bear on every port.
func (s *selection) concerns(ev *snoop.Event) bool {
	hasNoVLAN := slices.Contains(
		[]snoop.EventKind{snoop.EventLink, snoop.EventTopology, snoop.EventReload, snoop.EventDatapath, snoop.EventWarning}, ev.Kind)
	return (ev.Port == "" || s.hasPort(ev.Port)) && (hasNoVLAN || s.hasVLAN(ev.VLAN))
}
