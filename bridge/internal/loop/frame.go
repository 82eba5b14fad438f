package loop

import (
	"encoding/binary"
	"hash/maphash"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"snoopd/fdb"
	"snoopd/igmp"
	"snoopd/igmp/mld"
	"snoopd/snoop"
)

const macLen = 6

// Offsets in the Ethernet, IPv4 and IPv6 headers.
const (
	ethernetSource = 6
	ethernetType   = 12

	ipv4ID          = 4
	ipv4Checksum    = 10
	ipv4Destination = 16

	ipv6FlowLabelLow = 2 // its low 16 bits
	ipv6Destination  = 24
)

// message is a parsed control frame.
type message struct {
	snoop.Input
	topologyChange bool        // the frame is a BPDU that announces one, and Input has no packet
	loopID         uint16      // see loopDetector
	hash           uint64      // of the frame and its VLAN
	allowed        fdb.PortSet // where its VLAN lets it go

	// The loop writes its results through these.
	verdict     *fdb.Verdict // Ports is where the frame goes
	readdressed *fdb.PortSet // the ports among those that get it addressed to all routers
}

var hashSeed = maphash.MakeSeed()

// parse reads a classified frame. The error is an igmp.Error.
func parse(f *fdb.Frame, v *fdb.Verdict) (m message, err error) {
	if v.Class != fdb.Control && v.Class != fdb.Notice {
		return m, igmp.ErrNotControl
	}

	payload := f.Data[fdb.HeaderLen:]
	m.Port = snoop.Port(f.Port)
	m.VLAN = v.VLAN
	m.MAC = [macLen]byte(f.Data[ethernetSource:])
	m.loopID = loopIDOf(payload)
	m.hash = maphash.Bytes(hashSeed, f.Data) + uint64(v.VLAN)
	m.allowed = v.Ports
	m.verdict = v

	m.topologyChange = f.IsTopologyChange()
	if m.topologyChange {
		return m, nil
	}

	m.Packet, err = ParsePacket(f.Data)
	if m.Kind == igmp.Query && !reachesGroup([macLen]byte(f.Data), m.Destination) {
		m.Stray = true
	}
	return m, err
}

// ParsePacket reads the IGMP, MLD or PIM message in a frame without a tag. The error is an igmp.Error.
func ParsePacket(frame []byte) (packet igmp.Packet, err error) {
	if len(frame) < fdb.HeaderLen {
		return packet, igmp.ErrNotControl
	}

	switch binary.BigEndian.Uint16(frame[ethernetType:]) {
	case fdb.TypeIPv4:
		packet, err = igmp.Parse(frame[fdb.HeaderLen:])
	case fdb.TypeIPv6:
		packet, err = mld.Parse(frame[fdb.HeaderLen:])
	default:
		return packet, igmp.ErrNotControl
	}

	if packet.ZeroChecksum {
		return packet, igmp.ErrIPChecksum
	}
	return packet, err
}

// reachesGroup reports whether a frame to this MAC address gets to all listeners of a group.
func reachesGroup(mac [macLen]byte, group netip.Addr) bool {
	return mac == groupMAC(group) || mac == [macLen]byte(layers.EthernetBroadcast)
}

// groupMAC returns a group's Ethernet address: a prefix and the low 23 bits of an
// IPv4 group (RFC 1112 6.4), or a prefix and the low 32 bits of an IPv6 group (RFC 2464 7).
func groupMAC(group netip.Addr) [macLen]byte {
	const low7Bits = 0x7f

	b := group.As16()
	if group.Is4() {
		return [macLen]byte{0x01, 0x00, 0x5e, b[13] & low7Bits, b[14], b[15]}
	}
	return [macLen]byte{0x33, 0x33, b[12], b[13], b[14], b[15]}
}

// send builds and transmits a message of the engine's.
func (l *Loop) send(out snoop.Send) {
	witness := l.deps.Witness
	if witness != nil && !witness.Allows(time.Now(), &out) {
		return
	}

	build := igmp.Build
	if out.Source.Is6() {
		build = mld.Build
	}

	ip, err := build(out.Source, out.Message)
	if err != nil {
		l.deps.Events.Warn(err)
		return
	}

	refused := l.sendIP(l.byID[out.Port], out.VLAN, ip)
	if witness != nil {
		witness.Sent(time.Now(), &out, refused)
	}
}

// sendIP transmits an IP packet on a port, which may be nil. It writes the port's loop ID into the packet.
func (l *Loop) sendIP(p *port, vlan uint16, ip []byte) (refused bool) {
	if p == nil || !p.link.Present {
		return false
	}

	setLoopID(ip, l.detector.loopID(p.ID, vlan))
	frame, err := frameIP(p.link.MAC, l.egressTag(p, vlan), ip)
	if err != nil {
		l.deps.Events.Warn(err)
		return false
	}
	return l.deps.Send(p.ID, frame)
}

// egressTag returns the tag, if any, of the switch's own frames in a VLAN on a port.
func (l *Loop) egressTag(p *port, vlan uint16) fdb.Tag {
	switch {
	case vlan == 0 || slices.Contains(p.Untagged, vlan):
		return fdb.Tag{}
	case l.serviceTags[vlan] || l.setup.ServiceTags:
		return fdb.Tag{TPID: fdb.TPIDService, TCI: vlan}
	}
	return fdb.Tag{TPID: fdb.TPIDCustomer, TCI: vlan}
}

// frameIP puts a multicast IP packet in an Ethernet frame.
func frameIP(source net.HardwareAddr, tag fdb.Tag, ip []byte) ([]byte, error) {
	group := netip.AddrFrom4([net.IPv4len]byte(ip[ipv4Destination:]))
	etherType := layers.EthernetTypeIPv4
	if isIPv6(ip) {
		group = netip.AddrFrom16([net.IPv6len]byte(ip[ipv6Destination:]))
		etherType = layers.EthernetTypeIPv6
	}

	destination := groupMAC(group)
	ethernet := &layers.Ethernet{DstMAC: destination[:], SrcMAC: source, EthernetType: etherType}
	stack := []gopacket.SerializableLayer{ethernet}
	if tag.TPID != 0 {
		ethernet.EthernetType = layers.EthernetType(tag.TPID)
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: tag.VID(), Type: etherType})
	}
	stack = append(stack, gopacket.Payload(ip))

	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{}, stack...)
	return buf.Bytes(), err
}

func isIPv6(ip []byte) bool {
	version := ip[0] >> 4
	return version == 6
}

// loopIDOf returns a packet's IPv4 identification, or the low bits of its IPv6 flow label.
func loopIDOf(ip []byte) uint16 {
	switch {
	case len(ip) < ipv4ID+2:
		return 0
	case isIPv6(ip):
		return binary.BigEndian.Uint16(ip[ipv6FlowLabelLow:])
	}
	return binary.BigEndian.Uint16(ip[ipv4ID:])
}

// Signature returns what tells one of the switch's own frames from all others: its source MAC address and its loop ID.
func Signature(frame []byte) (source [macLen]byte, loopID [2]byte) {
	data, _ := fdb.Untag(slices.Clone(frame))
	binary.BigEndian.PutUint16(loopID[:], loopIDOf(data[fdb.HeaderLen:]))
	return [macLen]byte(data[ethernetSource:]), loopID
}

// setLoopID fills in the field that loopIDOf reads, which must be zero.
func setLoopID(ip []byte, id uint16) {
	if isIPv6(ip) {
		binary.BigEndian.PutUint16(ip[ipv6FlowLabelLow:], id)
		return
	}
	binary.BigEndian.PutUint16(ip[ipv4ID:], id)

	// Update the header's checksum as RFC 1624 does.
	sum := uint32(^binary.BigEndian.Uint16(ip[ipv4Checksum:])) + uint32(id)
	checksum := ^uint16(sum + sum>>16)
	if checksum == 0 { // would be taken for a checksum that was never filled in
		checksum = ^checksum // the other zero of one's complement
	}
	binary.BigEndian.PutUint16(ip[ipv4Checksum:], checksum)
}
