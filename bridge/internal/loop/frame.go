package loop

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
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
	stamp          uint16       // see loops.go
	sum            uint64       // of the frame and its VLAN
	allowed        fdb.PortSet  // where its VLAN lets it go
	verdict        *fdb.Verdict // takes where it does
	readdressed    *fdb.PortSet // and where of that it goes to the routers' address
}

var sumSeed = maphash.MakeSeed()

// parse reads a frame that is classified. The error is an igmp.Error.
func parse(f *fdb.Frame, v *fdb.Verdict) (m message, err error) {
	if v.Class != fdb.Control && v.Class != fdb.Notice {
		return m, igmp.ErrNotControl
	}
	m.Port, m.VLAN, m.MAC = snoop.Port(f.Port), v.VLAN, [6]byte(f.Data[6:])
	m.allowed, m.verdict = v.Ports, v
	m.stamp, m.sum = stampOf(f.Data[fdb.HeaderLen:]), maphash.Bytes(sumSeed, f.Data)+uint64(v.VLAN)
	payload := f.Data[fdb.HeaderLen:]
	switch binary.BigEndian.Uint16(f.Data[12:]) {
	case fdb.TypeIPv4:
		m.Packet, err = igmp.Parse(payload)
	case fdb.TypeIPv6:
		m.Packet, err = mld.Parse(payload)
	default:
		m.topologyChange = f.IsTopologyChange()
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
	buildIP := igmp.Build
	if out.Source.Is6() {
		buildIP = mld.Build
	}
	ip, err := buildIP(out.Source, out.Message)
	if err != nil {
		l.out.Events.Complain(err)
		return
	}
	l.sendIP(l.byID[out.Port], out.VLAN, ip)
}

func (l *Loop) sendIP(p *port, vlan uint16, ip []byte) {
	if p == nil || !p.link.Present {
		return
	}
	var tag fdb.Tag
	if vlan != 0 && !slices.Contains(p.Untagged, vlan) {
		tag = fdb.Tag{TPID: fdb.TPIDCustomer, TCI: vlan}
		if l.serviceTags[vlan] || l.setup.ServiceTags {
			tag.TPID = fdb.TPIDService
		}
	}
	setStamp(ip, l.loops.stamp(p.ID, vlan))
	frame, err := frameIP(p.link.MAC, tag, ip)
	if err != nil {
		l.out.Events.Complain(err)
		return
	}
	l.out.Send(p.ID, frame)
}

func frameIP(source net.HardwareAddr, tag fdb.Tag, ip []byte) ([]byte, error) {
	group, etherType := netip.AddrFrom4([4]byte(ip[16:])), layers.EthernetTypeIPv4
	if isIPv6(ip) {
		group, etherType = netip.AddrFrom16([16]byte(ip[24:])), layers.EthernetTypeIPv6
	}
	to := groupMAC(group)
	ethernet := &layers.Ethernet{DstMAC: to[:], SrcMAC: source, EthernetType: etherType}
	stack := []gopacket.SerializableLayer{ethernet}
	if tag.TPID != 0 {
		ethernet.EthernetType = layers.EthernetType(tag.TPID)
		stack = append(stack, &layers.Dot1Q{VLANIdentifier: tag.VID(), Type: etherType})
	}
	buf := gopacket.NewSerializeBuffer()
	err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{}, append(stack, gopacket.Payload(ip))...)
	return buf.Bytes(), err
}

func isIPv6(ip []byte) bool { return ip[0]>>4 == 6 }

// stampOf returns a packet's IPv4 identification, or the low bits of its IPv6 flow label.
func stampOf(ip []byte) uint16 {
	switch {
	case len(ip) < 6:
		return 0
	case isIPv6(ip):
		return binary.BigEndian.Uint16(ip[2:])
	}
	return binary.BigEndian.Uint16(ip[4:])
}

// setStamp fills in that field, which must be zero.
func setStamp(ip []byte, stamp uint16) {
	if isIPv6(ip) {
		binary.BigEndian.PutUint16(ip[2:], stamp)
		return
	}
	binary.BigEndian.PutUint16(ip[4:], stamp)
	sum := uint32(^binary.BigEndian.Uint16(ip[10:])) + uint32(stamp) // RFC 1624
	checksum := ^uint16(sum + sum>>16)
	binary.BigEndian.PutUint16(ip[10:], cmp.Or(checksum, 0xffff)) // the other zero, since 0 is taken for unfilled
}
