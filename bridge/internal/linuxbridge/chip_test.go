package linuxbridge

import (
	"testing"
	"time"
)

func TestSwitchIDAloneMakesNoChip(t *testing.T) {
	const (
		veth = iota
		serverNIC
		chipPort
	)

	var finder chipFinder
	start := time.Now()
	check := func(after time.Duration, chipOffloads bool) map[int]Member {
		members := map[int]Member{veth: {}, serverNIC: {hasSwitchID: true}, chipPort: {hasSwitchID: true}}
		finder.mark(start.Add(after), members, func(member int) bool {
			if member == veth {
				t.Error("the FDB was listed for a member without a switch ID")
			}
			return member == chipPort && chipOffloads
		})
		return members
	}

	if check(0, false)[chipPort].InHardware {
		t.Error("a port that offloads nothing was taken for a chip's")
	}
	if members := check(chipCheckEvery, true); members[serverNIC].InHardware || !members[chipPort].InHardware {
		t.Errorf("once the chip offloads: %+v", members)
	}
	if !check(2*chipCheckEvery, false)[chipPort].InHardware {
		t.Error("the chip was forgotten when its FDB entries aged out")
	}
}
