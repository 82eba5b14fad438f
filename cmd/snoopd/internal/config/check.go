package config

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// check finds the settings that contradict each other.
func (b *builder) check() error {
	if err := b.checkBridge(); err != nil {
		return err
	}
	sw := &b.Switch
	named := 0
	for _, p := range sw.Ports {
		if !bridge.IsPattern(p.Name) && !p.Optional {
			named++
		}
	}
	if named > bridge.MaxPorts && sw.Bridge == "" {
		return fmt.Errorf("%d ports were given, and the limit is %d", named, bridge.MaxPorts)
	}
	if sw.Hitless && sw.Datapath == bridge.Packet {
		return b.origins["hitless"]("needs the xdp or tc datapath: with packet, the process itself moves the frames")
	}
	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		if err := b.checkProtocol(family); err != nil {
			return err
		}
	}
	for _, v := range sw.Snoop.VLANs {
		carried := slices.ContainsFunc(sw.Ports, func(p bridge.PortConfig) bool { return b.carries(p.Name, v.ID) })
		if sw.VLANAware() && !carried && v.ID != 1 { // ports without a table are in VLAN 1
			return b.origins[fmt.Sprint("vlan/", v.ID)](fmt.Sprintf("no port is in VLAN %d", v.ID))
		}
	}
	for i, g := range sw.Static {
		if err := b.checkStatic(g, b.statics[i]); err != nil {
			return err
		}
	}
	return nil
}

func (b *builder) checkBridge() error {
	if b.Switch.Bridge == "" && b.Switch.BridgeMode != bridge.AutoMode {
		return b.origins["bridge_mode"]("is for a Linux bridge; name one with --bridge")
	}
	bad, ok := errors.AsType[bridge.SettingError](b.Switch.CheckBridge())
	switch {
	case !ok:
		return nil
	case bad.Port == "":
		return b.origins[bad.Key](bad.Reason)
	}
	for _, p := range b.Switch.Ports { // a flag may have copied it from a pattern's table
		if table := b.ports[p.Name]; table != nil && bridge.Matches(p.Name, bad.Port) && table.fields[bad.Key] != nil {
			return table.fields[bad.Key].fail(bad.Reason)
		}
	}
	return bad
}

func (b *builder) carries(port string, vlan uint16) bool {
	cfg, _ := b.Switch.Port(port)
	return cfg.Carries(vlan)
}

func (b *builder) checkProtocol(family snoop.Family) error {
	p := b.protocol(family)
	origin := func(key string) func(string) error { return b.origins[family.String()+"."+key] }
	response := origin("query_response_interval")
	switch {
	case response == nil && p.QueryResponseInterval >= p.QueryInterval:
		// RFC 3376 8.3: the default follows a short query interval down.
		p.QueryResponseInterval = (p.QueryInterval / 2).Truncate(100 * time.Millisecond)
	case p.QueryResponseInterval > p.QueryInterval:
		return response(fmt.Sprintf("%v is longer than the query interval of %v; hosts must answer before the next query",
			p.QueryResponseInterval, p.QueryInterval))
	case p.Version == igmp.V2 && p.QueryResponseInterval > maxResponseV2:
		return response(fmt.Sprintf("version %d takes at most %v", family.Number(p.Version), maxResponseV2))
	}
	if p.Version == igmp.V1 && p.IgnoreV1 || p.Version == igmp.V2 && p.IgnoreV2 {
		key := fmt.Sprint("ignore_v", family.Number(p.Version))
		return origin(key)("would ignore the answers to snoopd's own queries; raise version")
	}
	return nil
}

func (b *builder) checkStatic(g bridge.StaticGroup, v *value) error {
	for _, name := range g.Ports {
		cfg, ok := b.Switch.Port(name)
		vlan := g.VLAN
		if vlan == 0 {
			vlan = cfg.VLAN
		}
		switch {
		case b.Switch.Bridge != "": // its members and VLANs come and go
		case bridge.IsPattern(name) && !ok: // it selects among the ports, each in its own VLAN
		case !ok && len(b.Switch.Ports) > 0:
			return v.fields["ports"].fail(name + " is not a port; give it a [[port]] table")
		case !cfg.Carries(vlan) && g.VLAN == 0:
			return v.fields["ports"].fail(name + " has no untagged VLAN; say which with the key vlan")
		case !cfg.Carries(vlan):
			return v.fields["vlan"].fail(fmt.Sprintf("port %s is not in VLAN %d", name, vlan))
		}
	}
	return nil
}
