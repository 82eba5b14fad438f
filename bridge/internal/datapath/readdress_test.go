package datapath

import (
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"snoopd/fdb"
	"snoopd/igmp"
)

// The sources give the header every checksum that there is.
func TestReaddressChangesOnlyTheDestination(t *testing.T) {
	report := igmp.Message{Kind: igmp.Report, Version: igmp.V2, Group: netip.MustParseAddr("239.255.255.250")}
	for n := range 1 << 16 {
		ip, err := igmp.Build(netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}), report)
		if err != nil {
			t.Fatal(err)
		}
		want, _ := igmp.Parse(ip)
		want.Destination = netip.MustParseAddr("224.0.0.2")
		frame := slices.Concat([]byte{1, 0, 0x5e, 0x7f, 0xff, 0xfa, 2, 0, 0, 0, 0, 1, 8, 0}, ip)
		Readdress(frame)
		got, err := igmp.Parse(frame[fdb.HeaderLen:])
		if err != nil || !reflect.DeepEqual(got, want) || [12]byte(frame) != [12]byte{1, 0, 0x5e, 0, 0, 2, 2, 0, 0, 0, 0, 1} {
			t.Fatalf("%x: %+v, %v", frame, got, err)
		}
	}
}
