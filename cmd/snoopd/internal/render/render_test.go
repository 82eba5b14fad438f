package render

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"snoopd/snoop"
)

func TestOutsideTextIsHarmless(t *testing.T) {
	const name = "é\x1b[2J\u009b\u202e\x7f\n"
	if got := Safe(name + "\xff"); got != `é\x1b[2J\u009b\u202e\x7f\n\xff` {
		t.Errorf("Safe gave %q", got)
	}
	text, err := Marshal(name)
	var back string
	if err != nil || Safe(string(text)) != string(text) || json.Unmarshal(text, &back) != nil || back != name {
		t.Errorf("Marshal gave %q, %v", text, err)
	}
}

func TestEmptyColumnsAreLeftOut(t *testing.T) {
	var out strings.Builder
	p := NewPrinter(&out)
	group, source := netip.MustParseAddr("239.1.1.1"), netip.MustParseAddr("10.0.0.9")
	p.Groups(Guests{}.Memberships([]snoop.Membership{
		{Group: group, Port: "eth1", Mode: "exclude", Version: 2, Reporter: source, Expires: 268.4},
		{Group: group, Port: "eth10", Mode: "include", Sources: []netip.Addr{source}, Version: 3, Static: true},
	}))
	const want = `GROUP      PORT   SOURCES        VER  HOST      EXPIRES
239.1.1.1  eth1   any source     v2   10.0.0.9  4m28s
239.1.1.1  eth10  only 10.0.0.9  v3   -         static
`
	if err := p.Flush(); err != nil || out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}
