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

// Summary describes an Ethernet frame in one line. length is the frame's length before the capture cut it short.
func Summary(wire []byte, length int) string {
	data, tag := fdb.Untag(slices.Clone(wire))
	text := describeFrame(data, length)
	if tag.TPID != 0 {
		return fmt.Sprintf("VLAN %d  %s", tag.VID(), text)
	}
	return text
}

// describeFrame is Summary of a frame whose outer tag has been removed.
func describeFrame(data []byte, length int) string {
	packet := gopacket.NewPacket(data, layers.LayerTypeEthernet, gopacket.DecodeOptions{Lazy: true, NoCopy: true})
	ethernet, ok := packet.LinkLayer().(*layers.Ethernet)
	if !ok {
		return fmt.Sprintf("%d bytes", length)
	}

	frame := fdb.Frame{Data: data}
	if frame.IsTopologyChange() {
		return fmt.Sprintf("%v  BPDU: topology change", ethernet.SrcMAC)
	}

	content := fmt.Sprintf("type %#04x", uint16(ethernet.EthernetType))
	var parse func([]byte) (igmp.Packet, error)
	switch ethernet.EthernetType {
	case layers.EthernetTypeIPv4:
		parse = igmp.Parse
	case layers.EthernetTypeIPv6:
		parse = mld.Parse
	case layers.EthernetTypeARP:
		content = "ARP"
	}
	if parse == nil || packet.NetworkLayer() == nil {
		return fmt.Sprintf("%v > %v  %s, %d bytes", ethernet.SrcMAC, ethernet.DstMAC, content, length)
	}

	message, err := parse(ethernet.Payload)
	if err != nil {
		flow := packet.NetworkLayer().NetworkFlow()
		return fmt.Sprintf("%v > %v  %s, %d bytes", flow.Src(), flow.Dst(), describeOtherIP(packet, err), length)
	}
	return fmt.Sprintf("%v  %s", message.Source, describeMessage(message))
}

// describeOtherIP names the content of an IP packet that did not parse as a control message.
func describeOtherIP(packet gopacket.Packet, parseErr error) string {
	if transport := packet.TransportLayer(); transport != nil {
		return fmt.Sprintf("%v port %v", transport.LayerType(), transport.TransportFlow().Dst())
	}
	if errors.Is(parseErr, igmp.ErrNotControl) {
		return "IP"
	}
	return "damaged: " + parseErr.Error()
}

func describeMessage(m igmp.Packet) string {
	family := snoop.FamilyOf(m.Source)
	protocol := strings.ToUpper(family.String())
	version := fmt.Sprintf("%sv%d", protocol, family.Number(m.Version))

	switch m.Kind {
	case igmp.Hello:
		return "PIM hello"
	case igmp.Other:
		return protocol + " of another type"
	case igmp.Advertisement, igmp.Solicitation, igmp.Termination:
		return fmt.Sprintf("%s router %v", protocol, m.Kind)
	case igmp.Query:
		return version + " " + describeQuery(m)
	}

	if m.Version != igmp.V3 {
		return fmt.Sprintf("%s %v of %v", version, m.Kind, m.Group)
	}
	return version + " report: " + describeRecords(m.Records)
}

func describeQuery(query igmp.Packet) string {
	switch {
	case !query.Group.IsValid():
		return fmt.Sprintf("general query, to be answered in %v", query.MaxResponse)
	case len(query.Sources) == 0:
		return fmt.Sprintf("query for %v", query.Group)
	}
	return fmt.Sprintf("query for %v from %s", query.Group, formatAddrs(query.Sources))
}

// describeRecords describes a report's first few group records, and counts the rest.
func describeRecords(records []igmp.Record) string {
	const maxDescribed = 4

	var texts []string
	for _, record := range records[:min(len(records), maxDescribed)] {
		texts = append(texts, describeRecord(record))
	}
	if len(records) > maxDescribed {
		texts = append(texts, fmt.Sprintf("and %d more", len(records)-maxDescribed))
	}
	return strings.Join(texts, "; ")
}

// describeRecord says what a group record means (RFC 3376 section 4.2.12).
func describeRecord(r igmp.Record) string {
	switch r.Type {
	case igmp.IsExclude:
		return fmt.Sprintf("wants %v, %s", r.Group, formatFilter(modeExclude, nil, r.Sources))
	case igmp.ToExclude:
		return fmt.Sprintf("joins %v, %s", r.Group, formatFilter(modeExclude, nil, r.Sources))
	case igmp.IsInclude, igmp.ToInclude:
		if len(r.Sources) == 0 {
			return fmt.Sprint("leaves ", r.Group)
		}
		return fmt.Sprintf("wants %v, %s", r.Group, formatFilter(modeInclude, r.Sources, nil))
	case igmp.Allow:
		return fmt.Sprintf("wants %v also from %s", r.Group, formatAddrs(r.Sources))
	case igmp.Block:
		return fmt.Sprintf("no longer wants %v from %s", r.Group, formatAddrs(r.Sources))
	}
	return fmt.Sprintf("a record of type %d for %v", r.Type, r.Group)
}
