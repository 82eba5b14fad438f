package loop

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

// message is a parsed control frame.
type message struct {
	snoop.Input
	topologyChange bool
	allowed        fdb.PortSet  // where its VLAN lets it go
	verdict        *fdb.Verdict // takes where it does
}

// parse reads a frame that is classified. The error is an igmp.Error.
func parse(f *fdb.Frame, v *fdb.Verdict) (m message, err error) {
	if v.Class != fdb.Control && v.Class != fdb.Notice {
		return m, igmp.ErrNotControl
	}
	m.Port, m.VLAN, m.MAC = snoop.Port(f.Port), v.VLAN, [6]byte(f.Data[6:])
	m.allowed, m.verdict = v.Ports, v
	payload := f.Data[fdb.HeaderLen:]
	switch binary.BigEndian.Uint16(f.Data[12:]) {
	case fdb.TypeIPv4:
		m.Packet, err = igmp.Parse(payload)
	case fdb.TypeIPv6:
		m.Packet, err = mld.Parse(payload)
	default:
		m.topologyChange = isTopologyChange(payload)
		if !m.topologyChange {
			err = igmp.ErrNotControl
		}
	}
	if m.ZeroChecksum {
		err = igmp.ErrIPChecksum
	}
	if to := [6]byte(f.Data); m.Kind == igmp.Query && to != groupMAC(m.Destination) && to != [6]byte(layers.EthernetBroadcast) {
		m.Stray = true
	}
	return m, err
}

// isTopologyChange reads a BPDU from its LLC header on (IEEE 802.1D 9.3).
func isTopologyChange(b []byte) bool {
	const notification, flag = 0x80, 0x01
	if len(b) < 7 || [5]byte(b) != [5]byte{0x42, 0x42, 0x03} {
		return false
	}
	return b[6] == notification || len(b) > 7 && b[7]&flag != 0
}

// groupMAC is RFC 1112 6.4 and RFC 2464 7.
func groupMAC(group netip.Addr) [6]byte {
	b := group.As16()
	if group.Is4() {
		return [6]byte{0x01, 0x00, 0x5e, b[13] & 0x7f, b[14], b[15]}
	}
	return [6]byte{0x33, 0x33, b[12], b[13], b[14], b[15]}
}

// send frames and transmits a message of the engine's.
func (l *Loop) send(out snoop.Send) {
	p := l.byID[out.Port]
	if p == nil || !p.link.Present {
		return
	}
	var tag fdb.Tag
	if out.VLAN != 0 && !slices.Contains(p.Untagged, out.VLAN) {
		tag = fdb.Tag{TPID: fdb.TPIDCustomer, TCI: out.VLAN}
		if l.serviceTags[out.VLAN] || l.setup.ServiceTags {
			tag.TPID = fdb.TPIDService
		}
	}
	frame, err := build(p.link.MAC, tag, out)
	if err != nil {
		l.out.Events.Complain(err)
		return
	}
	l.out.Send(p.ID, frame)
}

func build(source net.HardwareAddr, tag fdb.Tag, out snoop.Send) ([]byte, error) {
	const destination4, destination6 = 16, 24 // offsets in the IP header
	buildIP, etherType, at := igmp.Build, layers.EthernetTypeIPv4, destination4
	if out.Source.Is6() {
		buildIP, etherType, at = mld.Build, layers.EthernetTypeIPv6, destination6
	}
	ip, err := buildIP(out.Source, out.Message)
	if err != nil {
		return nil, err
	}
	group, _ := netip.AddrFromSlice(ip[at:][:out.Source.BitLen()/8])
	to := groupMAC(group)
	ethernet := &layers.Ethernet{DstMAC: to[:], SrcMAC: source, EthernetType: etherType}
	stack := []gopacket.SerializableLayer{ethernet}
	if tag.TPID != 0 {
		ethernet.EthernetType = layers.EthernetType(tag.TPID)
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: tag.VID(), Type: etherType})
	}
	buf := gopacket.NewSerializeBuffer()
	err = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{}, append(stack, gopacket.Payload(ip))...)
	return buf.Bytes(), err
}
