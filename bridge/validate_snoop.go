package bridge

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/snoop"
)

// validateSnoop leaves out the settings of a family that is not snooped, so the zero snoop.Config is valid.
func (c Config) validateSnoop() error {
	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		if err := validateFamily(c.Snoop, family); err != nil {
			return err
		}
	}

	for _, vlan := range c.Snoop.VLANs {
		if vlan.ID > MaxVLAN {
			return SettingError{Key: "vlan.id", Reason: noSuchVLAN(vlan.ID)}
		}
		if err := validateQuerierAddress("vlan.querier_address", snoop.IGMP, vlan.IGMP.Address); err != nil {
			return err
		}
		if err := validateQuerierAddress("vlan.mld.querier_address", snoop.MLD, vlan.MLD.Address); err != nil {
			return err
		}
	}

	for _, m := range c.Snoop.SSMMaps {
		if err := validateSSMMap(m); err != nil {
			return err
		}
	}
	return nil
}

// isSnooped reports whether the family is snooped on any VLAN.
func isSnooped(cfg snoop.Config, family snoop.Family) bool {
	turnsOn := func(vlan snoop.VLAN) bool {
		snooping := vlan.IGMP.Snooping
		if family == snoop.MLD {
			snooping = vlan.MLD.Snooping
		}
		return snooping != nil && *snooping
	}
	return protocolOf(cfg, family).Snooping || slices.ContainsFunc(cfg.VLANs, turnsOn)
}

func protocolOf(cfg snoop.Config, family snoop.Family) snoop.Protocol {
	if family == snoop.MLD {
		return cfg.MLD
	}
	return cfg.IGMP
}

func validateFamily(cfg snoop.Config, family snoop.Family) error {
	p := protocolOf(cfg, family)
	if err := validateQuerierAddress(family.String()+".querier_address", family, p.Address); err != nil {
		return err
	}
	if !isSnooped(cfg, family) {
		return nil
	}

	const useDefaults = "; start from snoop.DefaultConfig"
	refuse := func(key, reason string) error { return SettingError{Key: family.String() + "." + key, Reason: reason} }
	version := family.Number(p.Version)
	ignoresOwnVersion := (p.Version == igmp.V1 && p.IgnoreV1) || (p.Version == igmp.V2 && p.IgnoreV2)

	switch {
	case version < 1 || p.Version > igmp.V3:
		return refuse("version", fmt.Sprintf("the protocol has no version %d", version)+useDefaults)
	case ignoresOwnVersion:
		return refuse(fmt.Sprint("ignore_v", version), "would ignore the answers to snoopd's own queries; raise version")
	case p.Robustness < 1: // RFC 3376 8.1
		return refuse("robustness", "must be at least 1"+useDefaults)
	case p.QueryInterval < time.Millisecond:
		return refuse("query_interval", "must be at least 1ms"+useDefaults)
	case p.QueryResponseInterval < time.Millisecond:
		return refuse("query_response_interval", "must be at least 1ms"+useDefaults)
	case p.LastMemberInterval < time.Millisecond:
		return refuse("last_member_interval", "must be at least 1ms"+useDefaults)
	case !allValid(p.ReportSubnets):
		return refuse("report_subnets", "has an empty prefix")
	case cfg.Limits.Records < 1 && cfg.Limits.PortReserve < 1:
		return SettingError{Key: "limits", Reason: "leave no room for any group" + useDefaults}
	}
	return nil
}

func validateQuerierAddress(key string, family snoop.Family, a netip.Addr) error {
	const firstMulticastByte = 224

	switch {
	case !a.IsValid():
		return nil
	case family == snoop.MLD && (!a.Is6() || !a.IsLinkLocalUnicast()): // RFC 3810 5.1.14
		reason := fmt.Sprintf("%s is not a link-local IPv6 address (fe80::/10), and hosts ignore MLD queries from any other", a)
		return SettingError{Key: key, Reason: reason}
	case family == snoop.IGMP && (!a.Is4() || a.IsLoopback() || a.As4()[0] >= firstMulticastByte):
		return SettingError{Key: key, Reason: fmt.Sprintf("%s is not a unicast IPv4 address that a host could have", a)}
	}
	return nil
}

func validateSSMMap(m snoop.SSMMap) error {
	if !m.Groups.IsValid() {
		return SettingError{Key: "ssm_map.groups", Reason: "is empty"}
	}
	if len(m.Sources) == 0 {
		return SettingError{Key: "ssm_map.sources", Reason: "is empty; name the sources that a join of these groups means"}
	}

	for _, source := range m.Sources {
		if !source.IsValid() || source.IsMulticast() {
			return SettingError{Key: "ssm_map.sources", Reason: fmt.Sprintf("%v is not a unicast address", source)}
		}
		if source.Is4() != m.Groups.Addr().Is4() {
			return SettingError{Key: "ssm_map.sources", Reason: fmt.Sprintf("%v is not of the same IP version as %v", source, m.Groups)}
		}
	}
	return nil
}

// unsetSnoopKey is the key of unsetSnoopWarning for Switch.Warn.
const unsetSnoopKey = "config.snoop"

// unsetSnoopWarning returns a warning if Config.Snoop was left at its zero value, and else "".
func (c Config) unsetSnoopWarning() string {
	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		// Whoever turns snooping off on purpose starts from the defaults, which have a version.
		if protocolOf(c.Snoop, family).Version != 0 {
			return ""
		}
	}
	return "snooping is off and all multicast is flooded, since Config.Snoop is not set; start from snoop.DefaultConfig"
}
