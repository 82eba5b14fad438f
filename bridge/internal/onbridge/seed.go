package onbridge

import (
	"net/netip"

	"snoopd/bridge/internal/static"
	"snoopd/snoop"
)

// seed gives the engine what the bridge had learned before the start. A host that answers no query is known by nothing else.
func (f *follower) seed() error {
	r := f.latest.Load()
	if r.layout.mode == Watch {
		return nil
	}

	seeds := static.Table{}
	for key, entries := range r.table.Groups {
		for _, e := range entries {
			p := r.layout.byIndex[e.Port]
			isLearned := !e.Permanent && !e.Derived && !e.Blocked && !e.Include
			if p == nil || !isLearned || p.BridgeDevice || r.layout.alwaysFloods(key.Group) {
				continue
			}

			vlan := key.VLAN
			if !r.layout.bridge.VLANFiltering { // the entry then serves every tag
				vlan = snoop.AnyVLAN
			}

			seeds.Add(static.Key{Port: p.Name, VLAN: vlan, Group: key.Group}, filterOf(e.Source))
			f.ledger.note(r.table.ReadAt, p.number, key)
		}
	}

	defer f.wake()
	return ignoreClosed(f.loop.Seed(seeds))
}

// filterOf returns the filter of a row of the bridge's table, whose source is not valid if it is for any.
func filterOf(source netip.Addr) snoop.Filter {
	if source.IsValid() {
		return snoop.Filter{Sources: []netip.Addr{source}}
	}
	return snoop.Filter{Exclude: true}
}
