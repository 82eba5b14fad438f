package netdev

import (
	"encoding/binary"
	"fmt"
	"testing"
	"testing/fstest"
)

func TestReadJoined(t *testing.T) {
	row := func(last byte, users int) string {
		return fmt.Sprintf("\t\t\t\t%08X %5d 0:00000000\t\t0\n", binary.NativeEndian.Uint32([]byte{239, 1, 1, last}), users)
	}
	files := fstest.MapFS{}
	for name, text := range map[string]string{
		"igmp": "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n" +
			"3\teth0      :     1      V3\n" + row(9, 1) +
			"4\tbr-0123456789ab:     5      V3\n" + row(1, 1) + row(2, 2) + row(3, 1) + row(4, 2) + row(5, 2),
		"mcfilter": "Idx Device        MCA        SRC    INC    EXC\n" +
			"  4 br-012 0xef010102 0x0a000002      1      0\n" +
			"  4 br-012 0xef010102 0x0a000001      2      0\n" +
			"  4 br-012 0xef010103 0x0a000001      0      1\n" +
			"  4 br-012 0xef010104 0x0a000001      0      1\n" +
			"  4 br-012 0xef010105 0x0a000001      1      0\n",
		"igmp6":     "4    br-0123456789ab ff350000000000000000000000000001     1 00000004 0\n",
		"mcfilter6": "  4 br-012 ff350000000000000000000000000001 fd000000000000000000000000000009      1      0\n",
	} {
		files[name] = &fstest.MapFile{Data: []byte(text)}
	}

	joined, err := ReadJoined(files, func(j Joined) bool { return j.Index == 4 })
	want := "map[{4 239.1.1.1}:{true []} {4 239.1.1.2}:{false [10.0.0.1 10.0.0.2]} {4 239.1.1.3}:{true [10.0.0.1]} " +
		"{4 239.1.1.4}:{true []} {4 239.1.1.5}:{true []} {4 ff35::1}:{false [fd00::9]}]"
	if got := fmt.Sprint(joined); got != want || err != nil {
		t.Errorf("got  %s, %v\nwant %s", got, err, want)
	}

	delete(files, "igmp6")
	if joined, err := ReadJoined(files, func(Joined) bool { return true }); len(joined) != 6 || err != nil {
		t.Errorf("without IPv6: %v, %v", joined, err)
	}
}
