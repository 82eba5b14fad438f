package datapath

import (
	"slices"
	"testing"

	cbpf "golang.org/x/net/bpf"

	"snoopd/fdb"
)

func FuzzControlFilter(f *testing.F) {
	to := []byte{1, 0, 0x5e, 0, 0, 1, 2, 0, 0, 0, 0, 1}
	for _, rest := range [][]byte{
		{8, 0, 0x45, 11: 2, 18: 224, 22: 0x11},                       // IGMP
		{8, 0, 0x45, 11: 103, 18: 224, 21: 13},                       // PIM
		{0x86, 0xdd, 0x60, 8: 0, 26: 0xff, 42: 58, 50: 130},          // MLD behind options
		{0x86, 0xdd, 0x60, 8: 58, 26: 0xff, 27: 2, 42: 152, 49: 0x0}, // a solicitation
	} {
		f.Add(slices.Concat(to, rest))
	}
	f.Add([]byte{1, 0x80, 0xc2, 0, 0, 0, 2, 0, 0, 0, 0, 1, 0, 39, 0x42, 0x42, 3, 0, 0, 2, 2, 1})
	table := fdb.New(nil)
	filter, err := cbpf.NewVM(controlFilter)
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		var frame fdb.Frame
		var v fdb.Verdict
		frame.Data, frame.Tag = fdb.Untag(slices.Clone(wire))
		table.Classify(&frame, &v)
		isBPDU := v.Class == fdb.Notice && frame.Data[1] == 0x80
		// A BPDU under an IP ethertype cannot be parsed, so it may be withheld.
		wanted := v.Class == fdb.Control || v.Class == fdb.Notice && (!isBPDU || frame.Data[12] < 6)
		if passed, _ := filter.Run(frame.Data); passed == 0 && wanted {
			t.Fatal("the control socket's filter would withhold it")
		}
	})
}
