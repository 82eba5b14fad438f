package linuxbridge

import (
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// kindDSA is the kind of link that is always the port of a switch chip.
const kindDSA = "dsa"

// chipCheckEvery is how often a member that may be a switch chip's port is looked at. That lists the whole FDB.
const chipCheckEvery = 30 * time.Second

// chipFinder tells the ports of a switch chip from those of a NIC. Both may have a switch ID: bnxt, i40e, ice and mlx5
// give every port one. But only hardware that forwards for the bridge takes over entries of the bridge's FDB.
type chipFinder struct {
	checked map[int]chipCheck // by the member's index
}

type chipCheck struct {
	at       time.Time
	offloads bool
}

// mark sets InHardware on the members that have been found to offload. That lasts as long as they are members.
func (f *chipFinder) mark(now time.Time, members map[int]Member, offloads func(member int) bool) {
	checked := map[int]chipCheck{}
	for index, m := range members {
		check, wasChecked := f.checked[index]
		if !m.hasSwitchID || (m.InHardware && !wasChecked) {
			continue
		}

		if !check.offloads && now.Sub(check.at) >= chipCheckEvery {
			check = chipCheck{at: now, offloads: offloads(index)}
		}
		checked[index] = check

		m.InHardware = check.offloads
		members[index] = m
	}
	f.checked = checked
}

// isDue reports whether some member is to be looked at again.
func (f *chipFinder) isDue(now time.Time) bool {
	for _, check := range f.checked {
		if !check.offloads && now.Sub(check.at) >= chipCheckEvery {
			return true
		}
	}
	return false
}

func hasOffloadedStations(member int) bool {
	list := func() ([]netlink.Neigh, error) { return netlink.NeighList(member, unix.AF_BRIDGE) }
	entries, _ := nlmsg.Dump(list) // or at the next check

	return slices.ContainsFunc(entries, func(n netlink.Neigh) bool {
		return n.MasterIndex != 0 && n.Flags&netlink.NTF_OFFLOADED != 0
	})
}
