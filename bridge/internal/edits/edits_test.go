package edits

import (
	"fmt"
	"testing"

	"snoopd/bridge/internal/plan"
	"snoopd/snoop"
)

func TestEditsLieOverTheConfig(t *testing.T) {
	cfg := plan.Config{Ports: []plan.Selector{
		{PortConfig: snoop.PortConfig{Name: "eth1", VLAN: 10, MaxGroups: 7}}, {PortConfig: snoop.PortConfig{Name: "lab*", VLAN: 20}},
	}}
	var list List
	expect := func(name, want string) {
		t.Helper()
		got := "none"
		if c, ok := list.Apply(cfg).Port(name); ok {
			got = fmt.Sprint(c.VLAN, c.Tagged, c.MaxGroups, c.Isolated)
		}
		if got != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
	list = list.Add(Port{Name: "eth1", Isolated: new(true)}).Add(Port{Name: "lab1", Isolated: new(true)}).Add(Port{Name: "eth2"})
	expect("eth1", "10 [] 7 true")
	expect("lab1", "20 [] 0 true")
	expect("lab2", "20 [] 0 false")
	expect("eth2", "1 [] 0 false")

	cfg.Ports[0].MaxGroups = 9 // as in a reload
	list = list.Add(Port{Name: "eth1", Tagged: &[]uint16{11, 10}})
	expect("eth1", "0 [10 11] 9 true")
	list = list.Add(Port{Name: "eth1", VLAN: new(uint16(11))})
	expect("eth1", "11 [10] 9 true")

	list = list.Remove("eth1", cfg).Remove("lab1", cfg).Remove("eth2", cfg)
	for _, name := range []string{"eth1", "lab1", "eth2"} {
		expect(name, "none")
	}
	if len(list.Removed) != 2 { // a later config may name eth2
		t.Errorf("removed: %v", list.Removed)
	}
	list = list.Add(Port{Name: "eth1"}).Remove("lab*", cfg)
	expect("eth1", "10 [] 9 false")
	expect("lab2", "none")
}
