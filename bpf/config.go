package bpf

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/fdb"
)

// SetSettings implements fdb.Mirror.
func (d *Datapath) SetSettings(s *fdb.Settings) {
	c := d.config
	for i, port := range s.Ports {
		c.Ports[i].Mtu = uint32(port.MTU)
		c.Ports[i].Epoch = port.Epoch
		c.Rules[i].NoLearning = uint32(flag(port.NoLearning))
		c.Rules[i].StormLimit = port.StormLimit

		// While VLANs are being turned off, a frame may still be switched by the ports' previous VLANs.
		if s.VLANAware {
			c.Ports[i].Vlan = port.VLAN
		}
	}

	c.MinMtu = uint32(s.MinMTU())
	c.LinkLocal = s.LinkLocal
	c.VlanAware = flag(s.VLANAware)
	c.SnoopLinkScope = flag(s.SnoopLinkScope)

	storeSet(&c.Isolated, s.Isolated)
	storeSet(&c.Looped, s.Looped)
	storeSet(&c.Hairpin, s.Hairpin)
	storeSet(&c.Active, s.Active)
	d.invalidateVerdicts()
}

// SetVLAN implements fdb.Mirror.
func (d *Datapath) SetVLAN(id uint16, v *fdb.VLAN) {
	to := &d.config.Vlans[id]
	for family, m := range v.Multicast {
		storeSet(&to.Multicast[family].Filtered, m.Filtered)
		storeSet(&to.Multicast[family].Unregistered, m.Unregistered)
		storeSet(&to.Multicast[family].Routers, m.Routers)
		storeSet(&to.Multicast[family].Quiet, m.Quiet)
		to.Multicast[family].NoSnooping = uint64(flag(m.NoSnooping))
	}

	storeSet(&to.Diverted, v.Diverted)
	storeSet(&to.Untagged, v.Untagged)
	storeSet(&to.Members, v.Members)
	d.invalidateVerdicts()
}

// SetInterface says which interface is a port; 0 for none. Call it before the port becomes active.
func (d *Datapath) SetInterface(port, ifindex int) error {
	d.interfacesMu.Lock()
	defer d.interfacesMu.Unlock()

	c := d.config
	previous := c.Ports[port].Ifindex
	if previous == uint32(ifindex) {
		return nil
	}

	portOf := d.objects.Maps[kernelMapPortOf]
	var deleteErr error
	if previous != 0 {
		deleteErr = portOf.Delete(previous)
	}

	deviceErr := d.setDevice(port, ifindex)
	atomic.StoreUint32(&c.Ports[port].Ifindex, uint32(ifindex))
	if ifindex == 0 {
		return deleteErr
	}

	putErr := portOf.Put(uint32(ifindex), uint32(port))
	c.PortHints[ifindex%len(c.PortHints)] = uint8(port)
	atomic.AddUint32(&c.Generation, 1) // the cached devmaps and replicators lack the new interface
	d.invalidateVerdicts()
	return errors.Join(deleteErr, deviceErr, putErr)
}

// ifindexes returns the interfaces of a set of ports, or none if a port's interface has changed since the key was made.
func (d *Datapath) ifindexes(key kernelSetKey) (found []uint32) {
	d.interfacesMu.Lock()
	defer d.interfacesMu.Unlock()

	if key.Generation != uint64(d.config.Generation) {
		return nil
	}

	for port := range fdb.PortSet(key.Ports).All {
		if ifindex := d.config.Ports[port].Ifindex; ifindex != 0 {
			found = append(found, ifindex)
		}
	}
	return found
}

// SetXDP says whether XDP switches frames or passes them all to tc, and which ports' frames it leaves to tc in any case.
func (d *Datapath) SetXDP(on bool, unreachable fdb.PortSet) {
	storeSet(&d.config.NoXdp, unreachable)
	d.config.XdpOn = flag(on)
}

// FloodAfter is the daemon's heartbeat. Unless it is called again within the given time, the programs flood all multicast.
func (d *Datapath) FloodAfter(wait time.Duration) {
	atomic.StoreUint64(&d.config.Deadline, uint64(kernelTime()+wait))
}

// invalidateVerdicts must follow every change that a verdict depends on, since the programs cache verdicts.
func (d *Datapath) invalidateVerdicts() {
	atomic.AddUint32(&d.config.UnicastVersion, 1)
	d.invalidateMulticastVerdicts()
}

// invalidateMulticastVerdicts is enough after a change that no unicast frame depends on.
func (d *Datapath) invalidateMulticastVerdicts() {
	atomic.AddUint32(&d.config.MulticastVersion, 1)
}

// storeSet writes whole words, so a port that is in both the old set and the new is never seen missing.
func storeSet(to *[len(fdb.PortSet{})]uint64, set fdb.PortSet) {
	for i, word := range set {
		atomic.StoreUint64(&to[i], word)
	}
}

// flag returns a bool as C has it.
func flag(b bool) uint8 {
	if b {
		return 1
	}
	return 0
}

// kernelTime reads the clock of bpf_ktime_get_coarse_ns.
func kernelTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &now) // fails only for an unknown clock
	return time.Duration(now.Nano())
}
