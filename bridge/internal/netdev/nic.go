package netdev

import (
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// NIC is what a driver tells of a physical interface. What it does not tell is zero.
type NIC struct {
	Driver   string
	Channels int
	FixedOn  []string // offloads that cannot be turned off
	// WiFiStation says that it is a Wi-Fi client, whose frames have no room for another's source address.
	WiFiStation bool
}

func askNIC(l Link) NIC {
	nic := NIC{WiFiStation: isWiFiStation(l.Index)}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nic
	}
	defer tool.Close()
	nic.Driver, _ = tool.DriverName(l.Name)
	channels, _ := tool.GetChannels(l.Name)
	nic.Channels = int(channels.CombinedCount)
	features, _ := tool.FeaturesWithState(l.Name)
	for name, state := range features {
		if state.Active && !state.Available {
			nic.FixedOn = append(nic.FixedOn, name)
		}
	}
	return nic
}

func isWiFiStation(index int) bool {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return false
	}
	defer conn.Close()
	families, _ := conn.ListFamilies() // asking for it by name would load the module
	i := slices.IndexFunc(families, func(f genetlink.Family) bool { return f.Name == "nl80211" })
	if i < 0 {
		return false
	}
	reply, ok := askAbout(conn, families[i], unix.NL80211_CMD_GET_INTERFACE, unix.NL80211_ATTR_IFINDEX, index)
	attrs, err := netlink.NewAttributeDecoder(reply.Data)
	var station, fourAddresses bool
	for ok && err == nil && attrs.Next() {
		switch attrs.Type() {
		case unix.NL80211_ATTR_IFTYPE:
			kinds := []uint32{unix.NL80211_IFTYPE_STATION, unix.NL80211_IFTYPE_ADHOC, unix.NL80211_IFTYPE_P2P_CLIENT}
			station = slices.Contains(kinds, attrs.Uint32())
		case unix.NL80211_ATTR_4ADDR:
			fourAddresses = attrs.Uint8() != 0
		}
	}
	return station && !fourAddresses
}

// askAbout sends a command whose one attribute is an interface's index.
func askAbout(conn *genetlink.Conn, family genetlink.Family, command uint8, attr uint16, index int) (genetlink.Message, bool) {
	attrs := netlink.NewAttributeEncoder()
	attrs.Uint32(attr, uint32(index))
	data, _ := attrs.Encode() // one number always fits
	request := genetlink.Message{Header: genetlink.Header{Command: command}, Data: data}
	replies, err := conn.Execute(request, family.ID, netlink.Request)
	if err != nil || len(replies) == 0 {
		return genetlink.Message{}, false
	}
	return replies[0], true
}
