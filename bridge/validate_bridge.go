package bridge

import (
	"errors"
	"fmt"

	"snoopd/snoop"
)

// SettingError is a setting that cannot work on a Linux bridge.
type SettingError struct {
	Port   string // empty for a setting of the switch
	Key    string // as in the config file
	Reason string // with the bridge's own command for it
}

func (e SettingError) Error() string {
	if e.Port == "" {
		return e.Key + ": " + e.Reason
	}
	return fmt.Sprintf("port %s: %s: %s", e.Port, e.Key, e.Reason)
}

func bridgesOwn(port, key, command string) error {
	return SettingError{Port: port, Key: key, Reason: "with --bridge that is the bridge's business; use `" + command + "`"}
}

// CheckBridge returns a SettingError if a setting cannot work with c.Bridge.
func (c Config) CheckBridge() error {
	forward := func(key string, mask int) error {
		return bridgesOwn("", key, fmt.Sprintf("ip link set %s type bridge group_fwd_mask %#x", c.Bridge, mask))
	}
	switch {
	case c.Bridge == "":
		return nil
	case c.Datapath == Packet:
		return SettingError{Key: "datapath", Reason: fmt.Sprintf("packet cannot take frames from a bridge; use tc or xdp, "+
			"or without BPF the bridge's own snooping: `ip link set %s type bridge mcast_snooping 1 mcast_querier 1`", c.Bridge)}
	case c.Local != "":
		return bridgesOwn("", "local", "ip addr add ADDRESS dev "+c.Bridge)
	case c.LocalMAC != nil:
		return bridgesOwn("", "local_mac", fmt.Sprintf("ip link set %s address %v", c.Bridge, c.LocalMAC))
	case c.ForwardLLDP:
		return forward("forward_lldp", 1<<0xe)
	case c.ForwardEAPOL:
		return forward("forward_eapol", 1<<0x3)
	case len(c.ForwardLinkLocal) > 0: // only a port's mask takes LACP
		mask := 0
		for _, mac := range c.ForwardLinkLocal {
			mask |= 1 << mac[5]
		}
		return bridgesOwn("", "forward_link_local", fmt.Sprintf("ip link set PORT type bridge_slave group_fwd_mask %#x", mask))
	}
	for _, p := range c.Ports {
		if err := checkMember(c.Bridge, p.PortConfig); err != nil {
			return err
		}
	}
	return nil
}

func checkMember(bridge string, p snoop.PortConfig) error {
	refuse := func(key, command string) error { return bridgesOwn(p.Name, key, command) }
	switch dev := "dev " + p.Name; {
	case bridge == "":
	case p.VLAN != 0:
		return refuse("vlan", fmt.Sprintf("bridge vlan add %s vid %d pvid untagged", dev, p.VLAN))
	case len(p.Tagged) > 0:
		return refuse("tagged", fmt.Sprintf("bridge vlan add %s vid %d", dev, p.Tagged[0]))
	case p.Isolated:
		return refuse("isolated", "bridge link set "+dev+" isolated on")
	case p.NoLearning:
		return refuse("learning", "bridge link set "+dev+" learning off")
	case p.StormLimit != 0:
		return refuse("storm_limit", fmt.Sprintf("tc filter add %s ingress flower dst_mac ff:ff:ff:ff:ff:ff action police "+
			"pkts_rate %d pkts_burst %[2]d conform-exceed drop/continue`, or `bridge link set %[1]s flood off", dev, p.StormLimit))
	}
	return nil
}

// checkReload returns an error unless a switch that started with c can change to next.
func (c Config) checkReload(next Config) error {
	if next.Hitless != c.Hitless || next.Hitless && next.StateDir != c.StateDir {
		return errors.New("hitless and state_dir cannot change in a reload; restart snoopd")
	}
	if next.Bridge != c.Bridge {
		return errors.New("bridge cannot change in a reload; restart snoopd")
	}
	return next.CheckBridge()
}
