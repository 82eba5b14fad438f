package bridge_test

import (
	"errors"
	"fmt"
	"log"
	"net/netip"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Start needs root, and takes the interfaces eth1 and eth2 until Close.
func ExampleStart() {
	sw, err := bridge.Start(bridge.Config{
		Snoop: snoop.DefaultConfig(),
		Ports: []bridge.PortConfig{
			{PortConfig: snoop.PortConfig{Name: "eth1", Router: snoop.RouterAlways}},
			{PortConfig: snoop.PortConfig{Name: "eth2"}},
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	answers, err := sw.Why(bridge.Question{Group: netip.MustParseAddr("239.1.1.1")})
	for _, a := range answers {
		fmt.Println(a.Port, a.Forwarded, a.Reason)
	}

	if err := errors.Join(err, sw.Close()); err != nil {
		log.Fatal(err)
	}
}

func ExampleConfig_Validate() {
	cfg := bridge.Config{
		Snoop: snoop.DefaultConfig(),
		Ports: []bridge.PortConfig{{PortConfig: snoop.PortConfig{Name: "eth1", Tagged: []uint16{10, 5000}}}},
	}

	fmt.Println(cfg.Validate())
	// Output: port eth1: tagged: VLAN 5000 does not exist: they run from 1 to 4094
}

func ExampleConfig_Port() {
	cfg := bridge.Config{Ports: []bridge.PortConfig{
		{PortConfig: snoop.PortConfig{Name: "tv*", VLAN: 20}},
		{PortConfig: snoop.PortConfig{Name: "tv1", VLAN: 30}},
	}}

	for _, name := range []string{"tv1", "tv2", "eth0"} {
		if port, isPort := cfg.Port(name); isPort {
			fmt.Println(name, "is in VLAN", port.VLAN)
		}
	}
	// Output:
	// tv1 is in VLAN 30
	// tv2 is in VLAN 20
}
