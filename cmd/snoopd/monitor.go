package main

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/snoop"
)

// eventMissed is the kind of the event that `monitor` prints in place of those that the daemon dropped.
const eventMissed snoop.EventKind = "missed"

// eventJSON is a line of `monitor --json`. Missed is set in an event of kind eventMissed.
type eventJSON struct {
	snoop.Event
	Guest  string `json:"guest"`
	Missed uint64 `json:"missed"`
}

func monitorCommand() *cobra.Command {
	c := newClient(&cobra.Command{
		Use:   "monitor",
		Short: "Print joins, leaves and other events as they happen",
		Example: `  snoopd monitor
  snoopd monitor --json | jq 'select(.event == "expiry")'`,
	})
	selected := selectByPortAndVLAN(c)

	return c.runs(func([]string) error { return monitor(c, selected) })
}

func monitor(c *client, selected *selection) error {
	ctx, stop := c.untilSignal()
	defer stop()
	asJSON := wantsJSON(c.Command)
	p := render.NewPrinter(c.OutOrStdout())
	selected.resolve()
	guests := liveGuests{client: c}

	return control.Call(ctx, c.socket, control.Request{Command: control.Monitor}, func(reply control.Reply) error {
		event := reply.Event
		names := guests.current() // the first reply has no event, and comes at once
		if reply.Missed > 0 {
			event = missedEvent(reply.Missed)
		} else if event == nil || !selected.hasEvent(event) {
			return nil
		}

		if asJSON {
			line := eventJSON{Event: normalizeEvent(*event), Guest: names[event.Port], Missed: reply.Missed}
			return render.JSON(c.OutOrStdout(), line)
		}

		event.Port = names.Label(event.Port)
		p.Event(event.Time.Local().Format(timeOfDay), event)
		return p.Flush()
	})
}

func missedEvent(count uint64) *snoop.Event {
	return &snoop.Event{
		Time:  time.Now(),
		Kind:  eventMissed,
		Cause: fmt.Sprintf("%d events were missed, because they came faster than they were read", count),
	}
}

// normalizeEvent prepares an event for JSON: its time has no monotonic reading, and its sources are never null.
func normalizeEvent(event snoop.Event) snoop.Event {
	event.Time = event.Time.Round(0)
	if event.Sources == nil {
		event.Sources = []netip.Addr{}
	}
	return event
}

// hasEvent reports whether an event affects the selection. One without a port affects every port, and likewise for VLANs.
func (s *selection) hasEvent(event *snoop.Event) bool {
	if event.Port != "" && !s.hasPort(event.Port) {
		return false
	}

	switch event.Kind {
	case snoop.EventLink, snoop.EventTopology, snoop.EventReload, snoop.EventDatapath, snoop.EventWarning:
		return true // these kinds have no VLAN
	}
	return s.hasVLAN(event.VLAN)
}
