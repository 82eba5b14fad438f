package reconcile

import (
	"net"
	"slices"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/netdev"
)

// Linux is the System of a running switch: the namespace's real interfaces, on a datapath.
type Linux struct {
	Datapath datapath.Datapath
	Programs datapath.Programs // nil on the packet datapath, where no plan wants XDP
}

// Claim implements System.
func (s Linux) Claim(l netdev.Link, local bool, saved attach.UndoRecords) (Interface, error) {
	claimed, err := attach.Claim(l, local, saved)
	if err != nil {
		return nil, err
	}
	return linuxInterface{Interface: claimed, system: s}, nil
}

// MakeLocal implements System.
func (Linux) MakeLocal(name string, mac net.HardwareAddr) error { return attach.MakeLocal(name, mac) }

// RemoveLocal implements System.
func (Linux) RemoveLocal(name string) error { return attach.RemoveLocal(name) }

// SetMAC implements System.
func (Linux) SetMAC(index int, mac net.HardwareAddr) error { return attach.SetMAC(index, mac) }

// TransmitDrops implements System.
func (Linux) TransmitDrops(indexes []int) (map[int]uint64, error) {
	return netdev.TransmitDrops(indexes)
}

// PutBackLeftovers implements System.
func (Linux) PutBackLeftovers(saved attach.UndoRecords, owners []string) error {
	_, err := attach.PutBackLeftovers(saved, func(owner string) bool { return slices.Contains(owners, owner) })
	return err
}

type linuxInterface struct {
	*attach.Interface
	system Linux
}

func (i linuxInterface) Open() (datapath.Endpoint, error) { return i.system.Datapath.Open(i.Interface) }

func (i linuxInterface) AttachXDP() error { return i.system.Programs.AttachXDP(i.Interface) }
