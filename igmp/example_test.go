package igmp_test

import (
	"errors"
	"fmt"
	"log"
	"net/netip"

	"snoopd/igmp"
)

// A host joins one source of a group, and a switch reads its report: first whole, then damaged.
func Example() {
	host := netip.MustParseAddr("10.0.0.1")
	ip, err := igmp.Build(host, igmp.Message{
		Kind:    igmp.Report,
		Version: igmp.V3,
		Records: []igmp.Record{{
			Type:    igmp.Allow,
			Group:   netip.MustParseAddr("232.1.1.1"),
			Sources: []netip.Addr{netip.MustParseAddr("10.0.0.9")},
		}},
	})
	if err != nil {
		log.Fatal(err)
	}

	packet, err := igmp.Parse(ip)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("IGMPv%d %v from %v to %v\n", packet.Version, packet.Kind, packet.Source, packet.Destination)
	for _, record := range packet.Records {
		fmt.Printf("group %v, sources %v\n", record.Group, record.Sources)
	}

	// Each error of Parse is an igmp.Error, whose name can label a counter.
	ip[len(ip)-1]++
	_, err = igmp.Parse(ip)
	if reason, ok := errors.AsType[igmp.Error](err); ok {
		fmt.Printf("dropped: %v (%s)\n", reason, reason.Name())
	}

	// Output:
	// IGMPv3 report from 10.0.0.1 to 224.0.0.22
	// group 232.1.1.1, sources [10.0.0.9]
	// dropped: bad checksum (bad_checksum)
}
