package onbridge

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/static"
	"snoopd/fdb"
	"snoopd/snoop"
)

// keeper has a bridge that filters deliver to snoopd's static groups and named router ports, of which it hears nothing.
// These are all that snoopd writes to a bridge. They time out as what the bridge learns does, so nothing has to undo them.
// Until then the ledger has them as heard, and they are trimmed like any other entry.
type keeper struct {
	marked map[routerMark]time.Time // when each was last written
}

// routerMark names a router port of a VLAN or, with VLAN 0, of the whole bridge.
type routerMark struct {
	index int
	vlan  uint16
}

// keep writes what is missing or soon will be. It returns why a static group could not be written, if one could not.
func (k *keeper) keep(l *layout, table *linuxbridge.Multicast, groups static.Table, heard *ledger) error {
	k.keepRouters(l, table, heard)
	return keepGroups(l, table, groups, heard)
}

func (k *keeper) keepRouters(l *layout, table *linuxbridge.Multicast, heard *ledger) {
	marked := map[routerMark]time.Time{}

	for _, p := range l.ports {
		isNamed := p.Router == snoop.RouterAlways && p.RouterCause == ""
		if !isNamed || !p.up || p.BridgeDevice { // the bridge device can be a router port only for good
			continue
		}

		for vlan, snooping := range table.Each {
			setting := table.RouterSetting(p.member, vlan)
			mayMark := setting == linuxbridge.RouterAuto || setting == linuxbridge.RouterTemporary
			filters := snooping.Filters(fdb.IPv4) || snooping.Filters(fdb.IPv6)
			if !mayMark || !filters || (vlan != 0 && !p.Carries(vlan)) {
				continue
			}

			mark := routerMark{p.index, vlan}
			marked[mark] = k.marked[mark]
			isFresh := setting == linuxbridge.RouterTemporary && table.ReadAt.Sub(marked[mark]) < snooping.QuerierInterval/3
			if isFresh || linuxbridge.MarkRouter(p.index, vlan) != nil { // the member may have left
				continue
			}

			marked[mark] = time.Now()
			for _, family := range families {
				heard.note(marked[mark], p.number, routerSubject(family))
			}
		}
	}
	k.marked = marked
}

func keepGroups(l *layout, table *linuxbridge.Multicast, groups static.Table, heard *ledger) (failure error) {
	ports := map[string]*port{}
	for _, p := range l.ports {
		ports[p.Name] = p
	}

	// A full table would turn the bridge's snooping off, so a quarter of it is left to the hosts.
	room := table.MaxGroups - table.MaxGroups/4 - len(table.Groups)

	for g := range groups {
		p := ports[g.Port]
		key := linuxbridge.GroupKey{VLAN: l.tableVLAN(g.VLAN), Group: g.Group}
		if p == nil || !p.up || !table.Filters(key) {
			continue
		}

		write := groupWriter(table, p, key)
		if write == nil {
			continue
		}

		err := errors.New("its table is nearly full; raise mcast_hash_max")
		if _, isListed := table.Groups[key]; isListed || room > 0 {
			err = write(table.Index, p.index, key)
			if !isListed {
				room--
			}
		}
		if err != nil {
			failure = fmt.Errorf("%s: the bridge filters, and did not take the static group %v: %w", p.Name, key.Group, err)
			continue
		}
		heard.note(time.Now(), p.number, key)
	}
	return failure
}

// groupWriter returns the function that gives a port a lasting entry for any source, or nil if it has one.
// The egress program drops the sources that the static group leaves out.
func groupWriter(table *linuxbridge.Multicast, p *port, key linuxbridge.GroupKey) func(int, int, linuxbridge.GroupKey) error {
	entries := table.EntriesOf(p.index, key)
	i := slices.IndexFunc(entries, func(e linuxbridge.Entry) bool { return !e.Source.IsValid() })
	if i < 0 {
		return linuxbridge.AddEntry
	}

	e := entries[i]
	isLasting := !e.Include && e.Expires > table.In(key.VLAN).MembershipInterval*2/3
	if e.Permanent || isLasting {
		return nil
	}
	return linuxbridge.RenewEntry
}
