package render

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

// Summary puts an Ethernet frame in words. length is what it had before it was cut short.
func Summary(wire []byte, length int) string {
	data, tag := fdb.Untag(slices.Clone(wire))
	text := summary(data, length)
	if tag.TPID != 0 {
		return fmt.Sprintf("VLAN %d  %s", tag.VID(), text)
	}
	return text
}

func summary(data []byte, length int) string {
	packet := gopacket.NewPacket(data, layers.LayerTypeEthernet, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	ethernet, ok := packet.LinkLayer().(*layers.Ethernet)
	if !ok {
		return fmt.Sprintf("%d bytes", length)
	}
	if (&fdb.Frame{Data: data}).IsTopologyChange() {
		return fmt.Sprintf("%v  BPDU: topology change", ethernet.SrcMAC)
	}
	what := fmt.Sprintf("type %#04x", uint16(ethernet.EthernetType))
	var parse func([]byte) (igmp.Packet, error)
	switch ethernet.EthernetType {
	case layers.EthernetTypeIPv4:
		parse = igmp.Parse
	case layers.EthernetTypeIPv6:
		parse = mld.Parse
	case layers.EthernetTypeARP:
		what = "ARP"
	}
	if parse == nil || packet.NetworkLayer() == nil {
		return fmt.Sprintf("%v > %v  %s, %d bytes", ethernet.SrcMAC, ethernet.DstMAC, what, length)
	}
	ends := packet.NetworkLayer().NetworkFlow()
	message, err := parse(ethernet.Payload)
	switch transport := packet.TransportLayer(); {
	case err == nil:
		return fmt.Sprintf("%v  %s", message.Source, describeMessage(message))
	case transport != nil:
		what = fmt.Sprintf("%v port %v", transport.LayerType(), transport.TransportFlow().Dst())
	case !errors.Is(err, igmp.ErrNotControl):
		what = "damaged: " + err.Error()
	default:
		what = "IP"
	}
	return fmt.Sprintf("%v > %v  %s, %d bytes", ends.Src(), ends.Dst(), what, length)
}

func describeMessage(m igmp.Packet) string {
	family := snoop.FamilyOf(m.Source)
	name := strings.ToUpper(family.String())
	versioned := fmt.Sprintf("%sv%d", name, family.Number(m.Version))
	switch {
	case m.Kind == igmp.Hello:
		return "PIM hello"
	case m.Kind == igmp.Other:
		return name + " of another type"
	case m.Kind > igmp.Leave:
		return fmt.Sprintf("%s router %v", name, m.Kind)
	case m.Kind == igmp.Query && !m.Group.IsValid():
		return fmt.Sprintf("%s general query, to be answered in %v", versioned, m.MaxResponse)
	case m.Kind == igmp.Query:
		return strings.TrimSuffix(fmt.Sprintf("%s query for %v from %s", versioned, m.Group, addrs(m.Sources)), " from ")
	case m.Version != igmp.V3:
		return fmt.Sprintf("%s %v of %v", versioned, m.Kind, m.Group)
	}
	const most = 4
	var records []string
	for _, r := range m.Records[:min(len(m.Records), most)] {
		records = append(records, describeRecord(r))
	}
	if len(m.Records) > most {
		records = append(records, fmt.Sprintf("and %d more", len(m.Records)-most))
	}
	return versioned + " report: " + strings.Join(records, "; ")
}

func describeRecord(r igmp.Record) string {
	switch r.Type {
	case igmp.IsExclude:
		return fmt.Sprintf("wants %v, %s", r.Group, wants("exclude", nil, r.Sources))
	case igmp.ToExclude:
		return fmt.Sprintf("joins %v, %s", r.Group, wants("exclude", nil, r.Sources))
	case igmp.IsInclude, igmp.ToInclude:
		if len(r.Sources) == 0 {
			return fmt.Sprint("leaves ", r.Group)
		}
		return fmt.Sprintf("wants %v, %s", r.Group, wants("include", r.Sources, nil))
	case igmp.Allow:
		return fmt.Sprintf("wants %v also from %s", r.Group, addrs(r.Sources))
	case igmp.Block:
		return fmt.Sprintf("no longer wants %v from %s", r.Group, addrs(r.Sources))
	}
	return fmt.Sprintf("a record of type %d for %v", r.Type, r.Group)
}
