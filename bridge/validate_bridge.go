package bridge

import (
	"fmt"

	"snoopd/snoop"
)

// CheckBridge returns a SettingError if a setting cannot work with c.Bridge. It is part of Validate.
func (c Config) CheckBridge() error {
	if c.Bridge == "" {
		return nil
	}
	if err := c.validateMACs(); err != nil {
		return err
	}

	forwardMask := func(lastByte int) string {
		return fmt.Sprintf("ip link set %s type bridge group_fwd_mask %#x", c.Bridge, 1<<lastByte)
	}

	switch {
	case c.Datapath == Packet:
		return SettingError{Key: "datapath", Reason: fmt.Sprintf("packet cannot take frames from a bridge; use tc or xdp, "+
			"or without BPF the bridge's own snooping: `ip link set %s type bridge mcast_snooping 1 mcast_querier 1`", c.Bridge)}
	case c.Local != "":
		return belongsToBridge("", "local", "ip addr add ADDRESS dev "+c.Bridge)
	case c.LocalMAC != nil:
		return belongsToBridge("", "local_mac", fmt.Sprintf("ip link set %s address %v", c.Bridge, c.LocalMAC))
	case c.ForwardLLDP:
		return belongsToBridge("", "forward_lldp", forwardMask(linkLocalLLDP))
	case c.ForwardEAPOL:
		return belongsToBridge("", "forward_eapol", forwardMask(linkLocalEAPOL))
	case len(c.ForwardLinkLocal) > 0:
		mask := 0
		for _, mac := range c.ForwardLinkLocal {
			mask |= 1 << mac[5]
		}
		// The bridge's own mask refuses LACP, and a member's takes it.
		return belongsToBridge("", "forward_link_local", fmt.Sprintf("ip link set PORT type bridge_slave group_fwd_mask %#x", mask))
	}

	for _, p := range c.Ports {
		if err := validateMember(p.PortConfig); err != nil {
			return err
		}
	}
	return nil
}

// validateMember refuses the port settings that a Linux bridge has itself.
func validateMember(p snoop.PortConfig) error {
	dev := "dev " + p.Name

	switch {
	case p.VLAN != 0:
		return belongsToBridge(p.Name, "vlan", fmt.Sprintf("bridge vlan add %s vid %d pvid untagged", dev, p.VLAN))
	case len(p.Tagged) > 0:
		return belongsToBridge(p.Name, "tagged", fmt.Sprintf("bridge vlan add %s vid %d", dev, p.Tagged[0]))
	case p.Isolated:
		return belongsToBridge(p.Name, "isolated", "bridge link set "+dev+" isolated on")
	case p.NoLearning:
		return belongsToBridge(p.Name, "learning", "bridge link set "+dev+" learning off")
	case p.StormLimit != 0:
		command := fmt.Sprintf("tc filter add %s ingress flower dst_mac ff:ff:ff:ff:ff:ff action police "+
			"pkts_rate %d pkts_burst %[2]d conform-exceed drop/continue`, or `bridge link set %[1]s flood off", dev, p.StormLimit)
		return belongsToBridge(p.Name, "storm_limit", command)
	}
	return nil
}

// belongsToBridge refuses a setting, and names the command that makes it on the Linux bridge.
func belongsToBridge(port, key, command string) error {
	return SettingError{Port: port, Key: key, Reason: "with --bridge that is the bridge's business; use `" + command + "`"}
}
