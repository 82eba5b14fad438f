package main

import (
	"time"
)

func (b *bench) tcp() {
	for _, c := range []struct {
		datapath, peer string
		target         float64
	}{{"tc", linuxBridge, 1}, {"forward", linuxBridge, 0.95}, {"prune", linuxBridge, 0.95}, {"packet", openVSwitch, 2}} {
		name := "unicast, " + c.datapath + ": TCP"
		if !b.selected(name) {
			continue
		}
		ours, peer := b.newNetwork(c.datapath, 2, false), b.newNetwork(c.peer, 2, false)
		if c.peer == openVSwitch { // it fails with offloads on
			for _, h := range append(ours.hosts, peer.hosts...) {
				h.Offloads("eth0", false, "tx-checksum-ip-generic")
			}
		}
		b.add(name, "bit/s", c.peer, c.target, compare(b.pairs,
			func() float64 { return ours.tcpRate(b.duration) }, func() float64 { return peer.tcpRate(b.duration) }))
		b.closeLabs()
	}
}

func (n *network) tcpRate(limit time.Duration) float64 {
	client, server := n.hosts[0].DialTCP(n.hosts[1], n.hosts[1].IP)
	defer server.Close()
	start := time.Now()
	go pinned(n.Lab, senderCore, func() {
		defer client.Close()
		for buf := make([]byte, 256<<10); time.Since(start) < limit; {
			if _, err := client.Write(buf); err != nil {
				return
			}
		}
	})
	total := 0
	pinned(n.Lab, senderCore+1, func() {
		for buf := make([]byte, 256<<10); ; {
			count, err := server.Read(buf)
			total += count
			if err != nil {
				return
			}
		}
	})
	return 8 * float64(total) / time.Since(start).Seconds()
}
