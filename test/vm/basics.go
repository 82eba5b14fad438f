package main

import (
	"net/netip"
	"slices"
	"syscall"

	"snoopd/test/lab"
)

// testBasics switches a stream of each family between veths, on every datapath. It needs no program but busybox.
func testBasics() (failed []string) {
	for _, datapath := range slices.Concat(lab.Datapaths, lab.BridgeModes) {
		if runCase(datapath, datapath, testOneStream) {
			say("%s: passed", datapath)
		} else {
			failed = append(failed, datapath)
		}
	}
	return failed
}

func testOneStream(l *lab.Lab) {
	sw := l.NewNet()
	h, ports := sw.Hosts(3)
	d := sw.Run(ports...).Settle()

	for _, g := range []netip.Addr{group, netip.MustParseAddr("ff15::101")} {
		unbroken := h[1].Join(g).Follow(h[0].Stream(g))
		reaches(h[0], g, h, h[1])
		prints(sw, "why "+g.String()+" --socket "+d.Socket, "reads it")
		unbroken()
	}
	d.Stop(syscall.SIGTERM)
}
