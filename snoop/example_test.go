package snoop_test

import (
	"fmt"
	"net/netip"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// A host joins a group and leaves it. The engine has no clock, so the example makes up the time.
func Example() {
	const uplink, tv snoop.Port = 0, 1

	start := time.Date(2025, time.January, 1, 0, 0, 0, 0, time.UTC)
	now := start
	engine := snoop.New(now, snoop.DefaultConfig())
	engine.SetPort(now, uplink, snoop.PortConfig{Name: "uplink", Router: snoop.RouterAlways})
	engine.SetPort(now, tv, snoop.PortConfig{Name: "tv"})
	engine.SetLink(now, uplink, true, 1500)
	engine.SetLink(now, tv, true, 1500)

	// A switch would write every change to its forwarding table, and transmit every message.
	drain := func() {
		out := engine.Drain()
		for _, change := range out.Changes {
			if change.Forwarding == nil {
				fmt.Printf("%v: port %d gets %v: %v\n", now.Sub(start), change.Port, change.Group, change.New.Exclude)
			}
		}
		for _, send := range out.Sends {
			if send.Message.Group.IsValid() {
				fmt.Printf("%v: query port %d for %v\n", now.Sub(start), send.Port, send.Message.Group)
			}
		}
	}

	// wait lets time pass, and calls Advance at each deadline on the way.
	wait := func(d time.Duration) {
		end := now.Add(d)
		for {
			deadline, ok := engine.Deadline()
			if !ok || deadline.After(end) {
				break
			}

			now = deadline
			engine.Advance(now)
			drain()
		}
		now = end
	}

	receive := func(kind igmp.Kind) {
		verdict := engine.Receive(now, &snoop.Input{
			Port: tv,
			Packet: igmp.Packet{
				Source:  netip.MustParseAddr("192.0.2.10"),
				Message: igmp.Message{Kind: kind, Version: igmp.V2, Group: netip.MustParseAddr("239.1.1.1")},
			},
		})
		fmt.Printf("%v: pass the %v on to ports %v\n", now.Sub(start), kind, verdict.To)
		drain()
	}

	wait(5 * time.Second)
	receive(igmp.Report)
	wait(5 * time.Second)
	receive(igmp.Leave)
	wait(5 * time.Second)

	// Output:
	// 5s: pass the report on to ports [0]
	// 5s: port 1 gets 239.1.1.1: true
	// 10s: pass the leave on to ports [0]
	// 10s: query port 1 for 239.1.1.1
	// 11s: query port 1 for 239.1.1.1
	// 12s: port 1 gets 239.1.1.1: false
}
