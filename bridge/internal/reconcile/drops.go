package reconcile

import (
	"fmt"
	"time"

	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

const (
	// Drops are lasting once they have gone on for lastingAfter, and until there has been none for quietAfter.
	lastingAfter = time.Second
	quietAfter   = 6 * time.Second
)

// trend follows a count that is looked at every two seconds or more often.
type trend struct {
	count       uint64
	first, last time.Time // of the looks in a row that found it grown
}

// note takes the count, and reports whether it has grown lately and whether that has been lasting.
func (t *trend) note(now time.Time, count uint64) (lately, lasting bool) {
	if count > t.count {
		if now.Sub(t.last) >= quietAfter {
			t.first = now
		}
		t.last = now
	}
	t.count = count
	lately = now.Sub(t.last) < quietAfter
	return lately, lately && t.last.Sub(t.first) >= lastingAfter
}

// trends are those of a port's drops.
type trends struct{ storm, tooBig, refused, overruns, unreadable trend }

// dropWarnings tells of frames that a port goes on losing.
func (t *trends) dropWarnings(now time.Time, p plan.Port, c Counters) (out []snoop.Warning) {
	name := p.Config.Name
	warn := func(key, text string) {
		out = append(out, snoop.Warning{Key: key + "/" + name, Text: name + ": " + text})
	}
	if c.ControlOverruns > 0 {
		warn("overrun", fmt.Sprintf("control messages came faster than they were served, and %d were dropped", c.ControlOverruns))
	}
	if lately, _ := t.storm.note(now, c.Storm); lately && p.Config.StormLimit != 0 {
		warn("storm", fmt.Sprintf("it sends more than its storm_limit of %d flooded frames a second, and the rest are dropped",
			p.Config.StormLimit))
	}
	if _, lasting := t.tooBig.note(now, c.Drops[fdb.DropTooBig]); lasting {
		warn("too_big", fmt.Sprintf("frames for it are dropped as too_big for its MTU of %d; raise that with `ip link set %s mtu N`, "+
			"here and on its hosts, or have the sender send smaller ones", p.Link.MTU, name))
	}
	if _, lasting := t.refused.note(now, c.Refused()); lasting {
		warn("tx_error", fmt.Sprintf("the interface drops frames on their way out (tx_error), as when its queue is full or a filter "+
			"refuses them; see `tc -s qdisc show dev %s` and `ip -s link show %[1]s`", name))
	}
	if _, lasting := t.overruns.note(now, c.Overruns); lasting {
		warn("rx_overrun", "frames come faster than the packet datapath reads them (rx_overrun); use --datapath tc")
	}
	if _, lasting := t.unreadable.note(now, c.Unreadable); lasting {
		warn("unreadable", "it gets offloaded frames that the packet datapath cannot carry (unreadable); use --datapath tc")
	}
	return out
}

// Refused grows whenever the port's interface drops a frame on its way out. Some frames count twice.
func (c Counters) Refused() uint64 { return c.Drops[fdb.DropTxError] + c.InterfaceDrops }

// interfaceDrops returns what the kernel has counted or, if that cannot be read, nothing.
func (m *Manager) interfaceDrops() map[int]uint64 {
	drops, err := netdev.TransmitDrops()
	m.Events.Complain(err)
	return drops
}
