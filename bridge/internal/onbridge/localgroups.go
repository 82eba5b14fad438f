package onbridge

import (
	"net"
	"net/netip"
	"slices"
	"time"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/snoop"
)

// The kernel lists the groups of all interfaces at once. Where that takes long, they are read less often.
const (
	shortestRest    = time.Second
	longestRest     = time.Minute
	restsForEachRun = 1000
)

// stack is an interface by which this machine joins groups on the bridge: the bridge device, or a VLAN device on it.
type stack struct {
	vlan uint16
	mac  net.HardwareAddr
}

// stacksOn returns the stacks of a bridge, by index.
func stacksOn(device *port, links netdev.Links) map[int]stack {
	stacks := map[int]stack{}
	if device == nil {
		return stacks
	}

	stacks[device.index] = stack{vlan: device.VLAN, mac: links[device.index].MAC}
	for _, upper := range links {
		if upper.VLAN != 0 && upper.Peer == device.index {
			stacks[upper.Index] = stack{vlan: upper.VLAN, mac: upper.MAC}
		}
	}
	return stacks
}

// localGroups tells the engine of this machine's memberships as its kernel has them, so that no firewall can cut them.
type localGroups struct {
	*follower
	markers markers
	joined  map[netdev.Joined]netdev.SourceFilter // as last told
}

func (g *localGroups) run(quit <-chan struct{}) {
	defer g.markers.close()

	for {
		began := time.Now()
		reports, err := g.read(g.inEffect.Load())
		rest := min(max(restsForEachRun*time.Since(began), shortestRest), longestRest)

		if len(reports) > 0 {
			err = ignoreClosed(g.loop.Hear(reports))
		}
		g.events.Warn(err)

		select {
		case <-quit:
			return
		case <-g.ledger.localQueried:
		case <-time.After(rest):
		}
	}
}

// read returns the reports that the machine would send: of the state of each group, or of its change.
func (g *localGroups) read(l *layout) (reports []snoop.Input, _ error) {
	device := l.device()
	if device == nil || !device.up || l.mode == Watch {
		return nil, nil
	}

	joined, err := g.markers.read(func(j netdev.Joined) bool {
		_, isStack := l.stacks[j.Index]
		return isStack && !l.alwaysFloods(j.Group) && l.snoop.Admits(device.PortConfig, j.Group)
	})
	if err != nil {
		return nil, err
	}

	records := recordsOf(g.joined, joined)
	g.joined = joined

	for index, s := range l.stacks {
		if len(records[index]) == 0 || len(s.mac) != len(snoop.Input{}.MAC) {
			continue
		}

		var sources [len(families)]netip.Addr
		sources[fdb.IPv4], sources[fdb.IPv6], err = netdev.ReportSources(index)
		if err != nil {
			return nil, err
		}

		for _, rec := range records[index] {
			report := snoop.Input{Port: snoop.Port(device.number), VLAN: s.vlan, MAC: [6]byte(s.mac)}
			report.Source = sources[linuxbridge.FamilyOf(rec.Group)]
			report.RouterAlert = true
			report.Message = igmp.Message{Kind: igmp.Report, Version: igmp.V3, Records: []igmp.Record{rec}}
			reports = append(reports, report)
		}
	}
	return reports, nil
}

// recordsOf returns a record for each group of either reading, by the index of its interface.
func recordsOf(before, now map[netdev.Joined]netdev.SourceFilter) map[int][]igmp.Record {
	records := map[int][]igmp.Record{}

	for key, f := range now {
		old, wasJoined := before[key]
		changed := wasJoined && (old.Exclude != f.Exclude || !slices.Equal(old.Sources, f.Sources))

		rec := igmp.Record{Group: key.Group, Sources: f.Sources}
		switch {
		case changed && f.Exclude:
			rec.Type = igmp.ToExclude
		case changed:
			rec.Type = igmp.ToInclude
		case f.Exclude:
			rec.Type = igmp.IsExclude
		default:
			rec.Type = igmp.IsInclude
		}
		records[key.Index] = append(records[key.Index], rec)
	}

	for key := range before {
		if _, isJoined := now[key]; !isJoined {
			records[key.Index] = append(records[key.Index], igmp.Record{Type: igmp.ToInclude, Group: key.Group})
		}
	}
	return records
}
