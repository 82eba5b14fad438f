package config

import (
	"fmt"
	"net/netip"
	"slices"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// The highest values of a port's max_groups and storm_limit.
const (
	MaxGroupsLimit = 524288
	MaxStormLimit  = 1_000_000_000
)

// maxPortTables is above bridge.MaxPorts, since a table may name a pattern or an interface that is absent.
const maxPortTables = 4 * bridge.MaxPorts

func (b *builder) applyFile(root *value) error {
	root.doc.tablesWith = b.tablesWith
	return b.topKeys().read(root)
}

// tablesWith says in words where in the file a key can stand.
func (b *builder) tablesWith(key string) (places []string) {
	tables := []struct {
		place string
		keys  keys
	}{
		{"at the top of the file, above the first [table]", b.topKeys()},
		{"under [igmp]", b.protocolKeys(snoop.IGMP)},
		{"under [mld]", b.protocolKeys(snoop.MLD)},
		{"in a [[port]] table", portKeys(&bridge.PortConfig{})},
		{"under [metrics]", keys{"listen": nil}},
	}

	for _, table := range tables {
		if _, ok := table.keys[key]; ok {
			places = append(places, table.place)
		}
	}
	return places
}

func (b *builder) topKeys() keys {
	sw := &b.Switch
	return keys{
		"datapath":           b.withOrigin(text(b.setDatapath)),
		"bridge":             b.withOrigin(each(text(b.addBridge))),
		"bridge_mode":        b.withOrigin(text(b.setBridgeMode)),
		"socket":             b.withOrigin(text(setPath(&b.Socket))),
		"socket_group":       text(b.setSocketGroup),
		"force":              flag(&sw.Force),
		"up":                 flag(&sw.Up),
		"wait":               flag(&sw.Wait),
		"local_mac":          b.withOrigin(text(b.setLocalMAC)),
		"local":              b.withOrigin(text(setInterface(&sw.Local, longestName))),
		"hitless":            b.withOrigin(flag(&sw.Hitless)),
		"state_dir":          text(setPath(&sw.StateDir)),
		"keep_silent_hosts":  boolean(func(on bool) { sw.KeepSilentHosts = &on }),
		"forward_lldp":       b.withOrigin(flag(&sw.ForwardLLDP)),
		"forward_eapol":      b.withOrigin(flag(&sw.ForwardEAPOL)),
		"forward_link_local": b.withOrigin(each(text(b.addLinkLocal))),
		"igmp":               b.protocolKeys(snoop.IGMP).read,
		"mld":                b.protocolKeys(snoop.MLD).read,
		"metrics":            keys{"listen": text(b.setMetrics)}.read,
		"port":               each(b.readPort),
		"vlan":               each(b.readVLAN),
		"static":             each(b.readStatic),
		"ssm_map":            each(b.readSSMMap),
	}
}

// withOrigin remembers the line of a key, for the checks that come later.
func (b *builder) withOrigin(read reader) reader {
	return func(v *value) error {
		b.origins[v.path] = v.fail
		return read(v)
	}
}

func (b *builder) protocolKeys(family snoop.Family) keys {
	p := protocolOf(&b.Switch, family)
	k := keys{
		"snooping":             flag(&p.Snooping),
		"querier":              flag(&p.Querier),
		"querier_address":      text(setQuerierAddress(&p.Address, family)),
		"version":              version(family.Number(igmp.V3), func(n int) { p.Version = versionOf(family, n) }),
		"robustness":           number(1, maxRobustness, func(n int) { p.Robustness = n }),
		"proxy":                flag(&p.Proxy),
		"ssm_strict":           flag(&p.SSMStrict),
		"require_router_alert": flag(&p.RequireRouterAlert),
		"report_subnets":       list(&p.ReportSubnets, func(s string) (netip.Prefix, error) { return parseSubnet(s, family) }),
	}
	for key, set := range timerSetters(p) {
		k[key] = b.withOrigin(duration(set))
	}

	if family == snoop.MLD {
		k["ignore_v1"] = b.withOrigin(flag(&p.IgnoreV2)) // MLDv1 is the equal of IGMPv2
		k["snoop_link_scope"] = flag(&p.SnoopLinkScope)
	} else {
		k["ignore_v1"] = b.withOrigin(flag(&p.IgnoreV1))
		k["ignore_v2"] = b.withOrigin(flag(&p.IgnoreV2))
	}
	return k
}

func portKeys(p *bridge.PortConfig) keys {
	return keys{
		"name": one(func(s string) { p.Name = s }, ParsePortName),
		"router": text(func(s string) (err error) {
			p.Router, err = ParseRouter(s)
			return err
		}),
		"uplink":             boolean(func(on bool) { p.Uplink = UplinkMode(on) }),
		"fast_leave":         flag(&p.FastLeave),
		"flood_unregistered": flag(&p.FloodUnregistered),
		"max_groups":         number(1, MaxGroupsLimit, func(n int) { p.MaxGroups = n }),
		"allow":              list(&p.Allow, ParseGroups),
		"deny":               list(&p.Deny, ParseGroups),
		"vlan":               vlanID(1, func(id uint16) { p.VLAN = id }),
		"tagged":             each(vlanRange(&p.Tagged)),
		"isolated":           flag(&p.Isolated),
		"learning":           boolean(func(on bool) { p.NoLearning = !on }),
		"storm_limit":        number(0, MaxStormLimit, func(n int) { p.StormLimit = n }),
	}
}

func (b *builder) readPort(table *value) error {
	var p bridge.PortConfig
	if err := portKeys(&p).readWith(table, "name"); err != nil {
		return err
	}

	if b.portIndex(p.Name) >= 0 {
		return table.fields["name"].fail(p.Name + " has two [[port]] tables; merge them")
	}
	if err := validateTable(table, bridge.Config{Ports: []bridge.PortConfig{p}}); err != nil {
		return err
	}
	if len(b.Switch.Ports) == maxPortTables {
		return table.fail(fmt.Sprintf("too many tables: the limit is %d ports", bridge.MaxPorts))
	}

	b.Switch.Ports = append(b.Switch.Ports, p)
	b.portTables[p.Name] = table
	return nil
}

func (b *builder) portIndex(name string) int {
	return slices.IndexFunc(b.Switch.Ports, func(p bridge.PortConfig) bool { return p.Name == name })
}

func overrideKeys(o *snoop.Override, family snoop.Family) keys {
	return keys{
		"snooping":        boolean(func(on bool) { o.Snooping = &on }),
		"querier":         boolean(func(on bool) { o.Querier = &on }),
		"querier_address": text(setQuerierAddress(&o.Address, family)),
	}
}

func (b *builder) readVLAN(table *value) error {
	var vlan snoop.VLAN
	k := overrideKeys(&vlan.IGMP, snoop.IGMP)
	k["id"] = vlanID(0, func(id uint16) { vlan.ID = id })
	k["mld"] = overrideKeys(&vlan.MLD, snoop.MLD).read
	if err := k.readWith(table, "id"); err != nil {
		return err
	}

	if slices.ContainsFunc(b.Switch.Snoop.VLANs, func(earlier snoop.VLAN) bool { return earlier.ID == vlan.ID }) {
		return table.fields["id"].fail(fmt.Sprintf("VLAN %d has two [[vlan]] tables; merge them", vlan.ID))
	}

	b.Switch.Snoop.VLANs = append(b.Switch.Snoop.VLANs, vlan)
	b.origins[vlanOrigin(vlan.ID)] = table.fields["id"].fail
	return nil
}

func (b *builder) readStatic(table *value) error {
	var g bridge.StaticGroup
	k := keys{
		"group":   one(func(a netip.Addr) { g.Group = a }, parseGroup),
		"sources": list(&g.Sources, parseSource),
		"ports":   list(&g.Ports, ParsePortName),
		"vlan":    vlanID(0, func(id uint16) { g.VLAN = id }),
	}
	if err := k.readWith(table, "group", "ports"); err != nil {
		return err
	}

	if err := validateTable(table, bridge.Config{Static: []bridge.StaticGroup{g}}); err != nil {
		return err
	}

	b.Switch.Static = append(b.Switch.Static, g)
	b.staticTables = append(b.staticTables, table)
	return nil
}

func (b *builder) readSSMMap(table *value) error {
	var m snoop.SSMMap
	k := keys{
		"groups":  one(func(p netip.Prefix) { m.Groups = p }, ParseGroups),
		"sources": list(&m.Sources, parseSource),
	}
	if err := k.readWith(table, "groups", "sources"); err != nil {
		return err
	}

	if err := validateTable(table, bridge.Config{Snoop: snoop.Config{SSMMaps: []snoop.SSMMap{m}}}); err != nil {
		return err
	}

	b.Switch.Snoop.SSMMaps = append(b.Switch.Snoop.SSMMaps, m)
	return nil
}
