package reconcile

import (
	"fmt"
	"time"

	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Drops count as lasting once they have gone on for lastingAfter, and until there has been none for quietAfter.
const (
	lastingAfter = time.Second
	quietAfter   = 6 * time.Second
)

// trend follows a counter that is read every two seconds or more often.
type trend struct {
	count uint64
	// The first and the last of the readings that found the counter grown, with no quiet time between them.
	first, last time.Time
}

// update takes a reading. It reports whether the counter has grown lately, and whether that has been lasting.
func (t *trend) update(now time.Time, count uint64) (lately, lasting bool) {
	if count > t.count {
		if now.Sub(t.last) >= quietAfter {
			t.first = now
		}
		t.last = now
	}
	t.count = count

	lately = now.Sub(t.last) < quietAfter
	lasting = lately && t.last.Sub(t.first) >= lastingAfter
	return lately, lasting
}

// dropTrends follows each of a port's drop counters that can make a warning.
type dropTrends struct{ storm, tooBig, refused, overruns, unreadable trend }

// warnings takes a reading, and tells of the frames that the port goes on losing.
func (t *dropTrends) warnings(now time.Time, port plan.Port, c Counters) (out []snoop.Warning) {
	name := port.Config.Name
	warn := func(key, text string) {
		out = append(out, snoop.Warning{Key: key + "/" + name, Text: name + ": " + text})
	}

	if c.ControlOverruns > 0 {
		warn("overrun", fmt.Sprintf("control messages came faster than they were served, and %d were dropped", c.ControlOverruns))
	}
	if lately, _ := t.storm.update(now, c.Storm); lately && port.Config.StormLimit != 0 {
		warn("storm", fmt.Sprintf("it sends more than its storm_limit of %d flooded frames a second, and the rest are dropped",
			port.Config.StormLimit))
	}

	if _, lasting := t.tooBig.update(now, c.Drops[fdb.DropTooBig]); lasting {
		warn("too_big", fmt.Sprintf("frames for it are dropped as too_big for its MTU of %d; raise that with `ip link set %s mtu N`, "+
			"here and on its hosts, or have the sender send smaller ones", port.Link.MTU, name))
	}
	if _, lasting := t.refused.update(now, c.Refused()); lasting {
		warn("tx_error", fmt.Sprintf("the interface drops frames on their way out (tx_error), as when its queue is full or a filter "+
			"refuses them; see `tc -s qdisc show dev %s` and `ip -s link show %[1]s`", name))
	}

	if _, lasting := t.overruns.update(now, c.Overruns); lasting {
		warn("rx_overrun", "frames come faster than the packet datapath reads them (rx_overrun); use --datapath tc")
	}
	if _, lasting := t.unreadable.update(now, c.Unreadable); lasting {
		warn("unreadable", "it gets offloaded frames that the packet datapath cannot carry (unreadable); use --datapath tc")
	}
	return out
}
