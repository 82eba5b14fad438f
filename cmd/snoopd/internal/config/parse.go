package config

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

// choose returns the position of s among names, in any letter case.
func choose(s string, names ...string) (int, error) {
	if i := slices.Index(names, strings.ToLower(s)); i >= 0 {
		return i, nil
	}
	return 0, fmt.Errorf("%q is not one of %s", s, strings.Join(names, ", "))
}

// ParseBool reads true or false, as people say them.
func ParseBool(s string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(s)) {
	case "true", "yes", "on", "1", "t", "y":
		return true, nil
	case "false", "no", "off", "0", "f", "n":
		return false, nil
	}
	return false, errors.New("must be true or false")
}

func parseNumber(s string, low, high int) (int, error) {
	n, err := strconv.ParseInt(s, 0, 32)
	if err != nil || int(n) < low || int(n) > high {
		return 0, fmt.Errorf("%s is out of range: give a whole number from %d to %d", s, low, high)
	}
	return int(n), nil
}

// parseVersion also takes v2 and IGMPv2, as tables and warnings print them.
func parseVersion(s string, highest int) (int, error) {
	s = strings.ToLower(strings.TrimSpace(s))
	for _, prefix := range []string{"igmp", "mld", "v"} {
		s = strings.TrimPrefix(s, prefix)
	}
	return parseNumber(s, 1, highest)
}

// routerModes has the word for each snoop.RouterMode.
var routerModes = []string{"auto", "always", "never"}

// ParseRouter reads a port's router mode.
func ParseRouter(s string) (snoop.RouterMode, error) {
	mode, err := choose(s, routerModes...)
	return snoop.RouterMode(mode), err
}

// ParseVLANs reads a VLAN ID, or a range such as 10-20.
func ParseVLANs(s string) ([]uint16, error) {
	const enDash = "\u2013"
	from, to, isRange := strings.Cut(strings.ReplaceAll(s, enDash, "-"), "-")
	if !isRange {
		to = from
	}

	first, badFirst := strconv.Atoi(strings.TrimSpace(from))
	last, badLast := strconv.Atoi(strings.TrimSpace(to))
	if badFirst != nil || badLast != nil || first < 1 || first > last || last > bridge.MaxVLAN {
		return nil, fmt.Errorf("%q is not a VLAN from 1 to %d, or a rising range of them such as 10-20", s, bridge.MaxVLAN)
	}

	var ids []uint16
	for id := first; id <= last; id++ {
		ids = append(ids, uint16(id))
	}
	return ids, nil
}

const (
	longestName    = 15  // IFNAMSIZ
	longestAltName = 127 // ALTIFNAMSIZ
)

// ParsePortName checks the name of a port, or a pattern.
func ParsePortName(s string) (string, error) { return s, checkName(s, longestAltName) }

func checkName(s string, longest int) error {
	if _, badPattern := path.Match(s, ""); badPattern != nil && bridge.IsPattern(s) {
		return fmt.Errorf("%q is not a valid pattern; use *, ? and [a-z]", s)
	}

	isTooLong := len(s) > longest && !bridge.IsPattern(s)
	if s == "" || isTooLong || strings.ContainsAny(s, "/: \t\n") {
		return fmt.Errorf("%q cannot be the name of an interface: "+
			"it has 1 to %d characters, and no space, slash or colon", s, longest)
	}
	return nil
}

// ParseAddr reads an IP address.
func ParseAddr(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	if err != nil || a.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address", s)
	}
	return a.Unmap(), nil
}

func parseGroup(s string) (netip.Addr, error) {
	group, err := ParseAddr(s)
	if err != nil {
		return group, err
	}
	return group, bridge.CheckStream(0, group)
}

func parseSource(s string) (netip.Addr, error) {
	source, err := ParseAddr(s)
	if err != nil {
		return source, err
	}

	if source.IsMulticast() || source.IsUnspecified() {
		return source, errors.New(s + " is not a unicast address")
	}
	return source, nil
}

// parsePrefix also takes a single address.
func parsePrefix(s string) (netip.Prefix, error) {
	if a, err := ParseAddr(s); err == nil {
		return netip.PrefixFrom(a, a.BitLen()), nil
	}

	p, err := netip.ParsePrefix(s)
	if err != nil {
		return p, fmt.Errorf("%q is not a prefix; write it like 239.1.0.0/16", s)
	}
	return p.Masked(), nil
}

// parseSubnet reads a prefix of one family's IP version.
func parseSubnet(s string, family snoop.Family) (netip.Prefix, error) {
	subnet, err := parsePrefix(s)
	if err != nil {
		return subnet, err
	}

	if snoop.FamilyOf(subnet.Addr()) != family {
		return subnet, fmt.Errorf("%s is of the other IP version", s)
	}
	return subnet, nil
}

// ParseGroups reads a group, or a prefix that holds some.
func ParseGroups(s string) (netip.Prefix, error) {
	p, err := parsePrefix(s)
	if err != nil {
		return p, err
	}

	if !p.Overlaps(netip.MustParsePrefix("224.0.0.0/4")) && !p.Overlaps(netip.MustParsePrefix("ff00::/8")) {
		return p, fmt.Errorf("%s holds no multicast group: those are in 224.0.0.0/4 and ff00::/8", s)
	}
	return p, nil
}

// UplinkMode returns the mode for a setting that was given. One that was not is snoop.UplinkAuto.
func UplinkMode(isUplink bool) snoop.UplinkMode {
	if isUplink {
		return snoop.UplinkAlways
	}
	return snoop.UplinkNever
}
