package main

import (
	"slices"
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

		var both [2]*network
		atOnce([]model{b.ours(c.datapath), b.peer(c.datapath, c.peer)}, func(i int, m model) { both[i] = b.start(m, 2, false) })
		ours, peer := both[0], both[1]
		if peer.kind == openVSwitch { // it fails with offloads on
			for _, h := range slices.Concat(ours.hosts, peer.hosts) {
				h.Offloads("eth0", false, "tx-checksum-ip-generic")
			}
		}

		b.ratio(name, "bit/s", c.peer, c.target, compare(b.longTurns, ours.tcpTurn, peer.tcpTurn))
		b.closeLabs()
	}
}

// tcpTurn returns the rate of a new connection, whose two ends take a core each.
func (n *network) tcpTurn() float64 {
	client, server := n.hosts[0].DialTCP(n.hosts[1], n.hosts[1].IP)
	defer server.Close()
	start := time.Now()
	go pinned(n.Lab, senderCore, func() {
		defer client.Close()
		for buf := make([]byte, 256<<10); time.Since(start) < longTurn; {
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
