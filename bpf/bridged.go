package bpf

import (
	"sync/atomic"

	"snoopd/fdb"
)

// The programs and maps that only a Linux bridge needs.
var (
	bridgePrograms = []string{
		kernelProgSnoopdIn, kernelProgSnoopdOut, kernelProgSnoopdGateOut,
		kernelProgSnoopdListen, kernelProgSnoopdLook, kernelProgSnoopdCapture,
	}
	bridgeMaps = []string{kernelMapSightings, kernelMapSightingScratch, kernelMapOwnFrames, kernelMapListeners, kernelMapPassed}
)

// The values of config.BridgeMode, as enum bridge_mode in types.h.
const (
	modePrune = 1 + iota
	modeForward
	modeWatch
)

// LoadBridged loads the programs for a Linux bridge and its members. They end with the process.
func LoadBridged() (*Datapath, error) {
	spec, err := specWithout(kernelProgSnoopdTc)
	if err != nil {
		return nil, err
	}

	d, err := load(spec, "")
	if err != nil {
		return nil, err
	}

	const longPast = 1 // so the programs drop nothing until the first FloodAfter
	d.config.BridgeMode = modePrune
	d.config.Deadline = longPast
	return d, nil
}

// Bridge is how the programs work with a Linux bridge.
type Bridge struct {
	Index int // of the bridge device
	// Prunes has the bridge carry the streams, and the egress programs drop the copies that are not wanted.
	// Otherwise the ingress program forwards the streams itself.
	Prunes bool
	// Watches overrides Prunes: the programs only listen, and drop nothing.
	Watches bool
	// HasStrangers has no effect.
	//
	// Deprecated: The bridge serves the members that are not snoopd's ports, whatever this says.
	HasStrangers bool
	TPID         uint16 // of the tags that the bridge filters by

	ConvertsToUnicast bool           // some member has mcast_to_unicast on
	ViaBridge         fdb.PortSet    // ports whose frames the bridge carries even without Prunes
	Policed           [2]fdb.PortSet // by fdb.Family, the ports whose control frames are all Held
}

// SetBridge tells the programs how to work with the bridge. A frame is either taken at
// its ingress or left to the bridge, so a change of mode loses and doubles none.
func (d *Datapath) SetBridge(b Bridge) {
	c := d.config
	atomic.StoreUint32(&c.BridgeIfindex, uint32(b.Index))
	c.BridgeTpid = b.TPID
	c.ConvertsToUnicast = flag(b.ConvertsToUnicast)

	storeSet(&c.ViaBridge, b.ViaBridge)
	c.HasViaBridge = flag(!b.ViaBridge.Empty())
	for family, ports := range b.Policed {
		storeSet(&c.Policed[family], ports)
	}

	switch {
	case b.Watches:
		c.BridgeMode = modeWatch
	case b.Prunes:
		c.BridgeMode = modePrune
	default:
		c.BridgeMode = modeForward
	}
	d.invalidateVerdicts()
}

// Trimmed returns, for each port number, how many copies from the bridge were dropped because the port did not want them.
func (d *Datapath) Trimmed() (*[fdb.MaxPorts]uint64, error) {
	return d.sumByPort(func(c *kernelCounters, port int) uint64 { return c.Ports[port].Trimmed })
}

// TakePassed returns, for each stream, the ports that it has left by since the last call. The keys have no VLAN.
// That is recorded only while Watch is on, and a socket from Look is open.
func (d *Datapath) TakePassed() (map[fdb.GroupKey]fdb.PortSet, error) {
	passed := map[fdb.GroupKey]fdb.PortSet{}
	passedMap := d.objects.Maps[kernelMapPassed]
	if passedMap == nil { // a switch of its own
		return passed, nil
	}

	err := sweepMap(passedMap, func(stream kernelStreamKey, ports kernelPortSet) bool {
		passed[stream.groupKey()] = ports.Words
		return true
	})
	return passed, err
}
