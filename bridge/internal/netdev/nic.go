package netdev

import (
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/ethtool"

	"snoopd/bridge/internal/nlmsg"
)

// NIC is what a driver tells of a physical interface. What it does not tell is zero.
type NIC struct {
	Driver   string
	Channels int
	FixedOn  []string // offloads that cannot be turned off
	// WiFiStation says that the NIC is a Wi-Fi client, whose frames have no room for another host's source address.
	WiFiStation bool
}

// wiFiClientModes are the modes in which a frame has three addresses, unless 4addr is on.
var wiFiClientModes = []uint32{unix.NL80211_IFTYPE_STATION, unix.NL80211_IFTYPE_ADHOC, unix.NL80211_IFTYPE_P2P_CLIENT}

func readNIC(l Link) NIC {
	name := l.KernelName()
	nic := NIC{Driver: ethtool.Driver(name), Channels: ethtool.Channels(name), WiFiStation: isWiFiStation(l.Index)}

	offloads, _ := ethtool.Features(name)
	for offload, state := range offloads {
		if state.On && state.Fixed {
			nic.FixedOn = append(nic.FixedOn, offload)
		}
	}
	slices.Sort(nic.FixedOn)
	return nic
}

func isWiFiStation(index int) bool {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return false
	}
	defer conn.Close()

	families, _ := conn.ListFamilies() // a request for the family by name would load its module
	i := slices.IndexFunc(families, func(f genetlink.Family) bool { return f.Name == "nl80211" })
	if i < 0 {
		return false
	}

	reply := requestByIndex(conn, families[i], unix.NL80211_CMD_GET_INTERFACE, unix.NL80211_ATTR_IFINDEX, index)
	isClient := slices.Contains(wiFiClientModes, reply.Number(unix.NL80211_ATTR_IFTYPE))
	return isClient && !reply.Flag(unix.NL80211_ATTR_4ADDR)
}

// requestByIndex sends a command whose one attribute is an interface's index. A failure gives a reply without attributes.
func requestByIndex(conn *genetlink.Conn, family genetlink.Family, command uint8, attr uint16, index int) nlmsg.Attributes {
	attrs := netlink.NewAttributeEncoder()
	attrs.Uint32(attr, uint32(index))
	data, _ := attrs.Encode() // one number always fits

	request := genetlink.Message{Header: genetlink.Header{Command: command}, Data: data}
	replies, err := conn.Execute(request, family.ID, netlink.Request)
	if err != nil || len(replies) == 0 {
		return nil
	}
	return nlmsg.Parse(replies[0].Data)
}
