package bridge

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"net/netip"
	"path"
	"reflect"
	"slices"

	"snoopd/snoop"
)

// SettingError is a setting that cannot work.
type SettingError struct {
	Port   string // empty for a setting of the switch
	Key    string // as in the config file, such as "tagged" or "igmp.robustness"
	Reason string // with the Linux bridge's own command, where it has one for the setting
}

func (e SettingError) Error() string {
	if e.Port == "" {
		return e.Key + ": " + e.Reason
	}
	return fmt.Sprintf("port %s: %s: %s", e.Port, e.Key, e.Reason)
}

// Validate returns a SettingError for the first setting that cannot work on any machine.
// Start and Reload call it, and then check what depends on the machine.
func (c Config) Validate() error {
	checks := []func() error{c.validateModes, c.validateMACs, c.CheckBridge, c.validatePorts, c.validateStatic, c.validateSnoop}

	for _, check := range checks {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (c Config) validateModes() error {
	if !slices.Contains([]Datapath{Auto, XDP, TC, Packet}, c.datapathOrAuto()) {
		return SettingError{Key: "datapath", Reason: fmt.Sprintf("%q is not one of auto, xdp, tc, packet", c.Datapath)}
	}
	if !slices.Contains([]BridgeMode{AutoMode, Forward, Prune, WatchMode}, cmp.Or(c.BridgeMode, AutoMode)) {
		return SettingError{Key: "bridge_mode", Reason: fmt.Sprintf("%q is not one of auto, forward, prune, watch", c.BridgeMode)}
	}

	// On a Linux bridge, CheckBridge has better advice for the packet datapath.
	if c.Hitless && c.Datapath == Packet && c.Bridge == "" {
		return SettingError{Key: "hitless", Reason: "needs the xdp or tc datapath: with packet, the process itself moves the frames"}
	}
	return nil
}

func (c Config) validateMACs() error {
	if len(c.LocalMAC) > 0 && !isUnicastMAC(c.LocalMAC) {
		reason := fmt.Sprintf("%q is not a unicast MAC address, such as 02:00:00:00:00:01", c.LocalMAC)
		return SettingError{Key: "local_mac", Reason: reason}
	}

	for _, mac := range c.ForwardLinkLocal {
		if !isLinkLocalMAC(mac) {
			reason := fmt.Sprintf("%q is not a link-local address: those are 01:80:c2:00:00:00 to 01:80:c2:00:00:0f", mac)
			return SettingError{Key: "forward_link_local", Reason: reason}
		}
		if mac[5] == linkLocalPause {
			reason := fmt.Sprintf("%s is for pause frames, which would stop the other ports' links", mac)
			return SettingError{Key: "forward_link_local", Reason: reason}
		}
	}
	return nil
}

// The last bytes of some link-local MAC addresses (IEEE 802.1Q table 8-1).
const (
	linkLocalPause = 0x01
	linkLocalEAPOL = 0x03
	linkLocalLLDP  = 0x0e
	linkLocalLast  = 0x0f
)

func isLinkLocalMAC(mac net.HardwareAddr) bool {
	return len(mac) == 6 && [5]byte(mac) == [5]byte{0x01, 0x80, 0xc2} && mac[5] <= linkLocalLast
}

func isUnicastMAC(mac net.HardwareAddr) bool {
	const groupBit = 0x01
	return len(mac) == 6 && mac[0]&groupBit == 0 && [6]byte(mac) != [6]byte{}
}

func (c Config) validatePorts() error {
	earlier := map[string]PortConfig{}
	for _, p := range c.Ports {
		if err := validatePort(p.PortConfig); err != nil {
			return err
		}

		// Only the first entry of a name takes effect.
		if first, ok := earlier[p.Name]; ok && !reflect.DeepEqual(first, p) {
			return SettingError{Port: p.Name, Key: "name", Reason: "is given twice, with different settings"}
		}
		earlier[p.Name] = p
	}
	return nil
}

func validatePort(p snoop.PortConfig) error {
	refuse := func(key, reason string) error { return SettingError{Port: p.Name, Key: key, Reason: reason} }
	_, badPattern := path.Match(p.Name, "")

	switch {
	case p.Name == "":
		return SettingError{Key: "port.name", Reason: "a port needs a name"}
	case IsPattern(p.Name) && badPattern != nil:
		return refuse("name", fmt.Sprintf("%q is not a valid pattern; use *, ? and [a-z]", p.Name))
	case p.Router > snoop.RouterNever:
		return refuse("router", fmt.Sprintf("%d is not one of auto, always, never", p.Router))
	case p.Uplink > snoop.UplinkNever:
		return refuse("uplink", fmt.Sprintf("%d is not one of the modes", p.Uplink))
	case p.Uplink == snoop.UplinkAlways && p.Router == snoop.RouterNever:
		return refuse("uplink", `an uplink is a router port, so it cannot have router = "never"`)
	case p.MaxGroups < 0:
		return refuse("max_groups", fmt.Sprintf("%d is negative", p.MaxGroups))
	case p.StormLimit < 0 || int64(p.StormLimit) > math.MaxUint32:
		return refuse("storm_limit", fmt.Sprintf("%d is out of range", p.StormLimit))
	case p.VLAN > MaxVLAN:
		return refuse("vlan", noSuchVLAN(p.VLAN))
	case !allValid(p.Allow):
		return refuse("allow", "has an empty prefix")
	case !allValid(p.Deny):
		return refuse("deny", "has an empty prefix")
	}

	for _, id := range p.Tagged {
		if id == 0 || id > MaxVLAN {
			return refuse("tagged", noSuchVLAN(id))
		}
		if id == p.VLAN {
			return refuse("tagged", fmt.Sprintf("VLAN %d is also the port's untagged vlan; it can be only one", id))
		}
	}
	return nil
}

func noSuchVLAN(id uint16) string {
	return fmt.Sprintf("VLAN %d does not exist: they run from 1 to %d", id, MaxVLAN)
}

func allValid(prefixes []netip.Prefix) bool {
	return !slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return !p.IsValid() })
}

// validateStatic accepts the name of any port, since AddPorts may bring it later.
func (c Config) validateStatic() error {
	for _, g := range c.Static {
		if err := CheckStream(0, g.Group); err != nil {
			return SettingError{Key: "static.group", Reason: err.Error()}
		}
		if err := CheckStream(0, g.Group, g.Sources...); err != nil {
			return SettingError{Key: "static.sources", Reason: err.Error()}
		}

		switch {
		case slices.Contains(g.Sources, netip.Addr{}):
			return SettingError{Key: "static.sources", Reason: "has an empty address"}
		case g.VLAN > MaxVLAN:
			return SettingError{Key: "static.vlan", Reason: noSuchVLAN(g.VLAN)}
		case len(g.Ports) == 0:
			return SettingError{Key: "static.ports", Reason: "is empty; name the ports that get the group"}
		}
	}
	return nil
}
