package config

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/pelletier/go-toml/v2/unstable"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// The highest values of a port's max_groups and storm_limit.
const (
	MaxGroupsLimit = 524288
	MaxStormLimit  = 1_000_000_000
)

func (b *builder) readFile(root *value) error {
	root.doc.homes = b.homes
	return b.topKeys().read(root)
}

// homes says where else a key could stand.
func (b *builder) homes(key string) (places []string) {
	for _, table := range []struct {
		place string
		keys  keys
	}{
		{"at the top of the file, above the first [table]", b.topKeys()}, {"under [igmp]", b.protocolKeys(snoop.IGMP)},
		{"under [mld]", b.protocolKeys(snoop.MLD)}, {"in a [[port]] table", portKeys(&bridge.PortConfig{})},
		{"under [metrics]", keys{"listen": nil}},
	} {
		if _, ok := table.keys[key]; ok {
			places = append(places, table.place)
		}
	}
	return places
}

func (b *builder) topKeys() keys {
	sw := &b.Switch
	return keys{
		"datapath":           b.noted(text(b.setDatapath)),
		"bridge":             b.noted(text(setInterface(&sw.Bridge, longestAltName))),
		"bridge_mode":        b.noted(text(b.setBridgeMode)),
		"socket":             b.noted(text(setPath(&b.Socket))),
		"socket_group":       text(b.setSocketGroup),
		"force":              flag(&sw.Force),
		"up":                 flag(&sw.Up),
		"wait":               flag(&sw.Wait),
		"local_mac":          b.noted(text(b.setLocalMAC)),
		"local":              b.noted(text(setInterface(&sw.Local, longestName))),
		"hitless":            b.noted(flag(&sw.Hitless)),
		"state_dir":          text(setPath(&sw.StateDir)),
		"forward_lldp":       b.noted(flag(&sw.ForwardLLDP)),
		"forward_eapol":      b.noted(flag(&sw.ForwardEAPOL)),
		"forward_link_local": b.noted(each(text(b.addLinkLocal))),
		"igmp":               b.protocolKeys(snoop.IGMP).read,
		"mld":                b.protocolKeys(snoop.MLD).read,
		"metrics":            keys{"listen": text(b.setMetrics)}.read,
		"port":               each(b.readPort),
		"vlan":               each(b.readVLAN),
		"static":             each(b.readStatic),
		"ssm_map":            each(b.readSSMMap),
	}
}

// noted remembers where a key was set.
func (b *builder) noted(read reader) reader {
	return func(v *value) error {
		b.origins[v.path] = v.fail
		return read(v)
	}
}

func (b *builder) protocolKeys(family snoop.Family) keys {
	p := b.protocol(family)
	k := keys{
		"snooping":             flag(&p.Snooping),
		"querier":              flag(&p.Querier),
		"querier_address":      text(setQuerierAddress(&p.Address, family)),
		"version":              version(family.Number(igmp.V3), func(n int) { p.Version = versionOf(family, n) }),
		"robustness":           number(1, 255, func(n int) { p.Robustness = n }),
		"proxy":                flag(&p.Proxy),
		"ssm_strict":           flag(&p.SSMStrict),
		"require_router_alert": flag(&p.RequireRouterAlert),
		"report_subnets": list(&p.ReportSubnets, func(s string) (netip.Prefix, error) {
			subnet, err := parsePrefix(s)
			if err == nil && snoop.FamilyOf(subnet.Addr()) != family {
				err = fmt.Errorf("%s is of the other IP version", s)
			}
			return subnet, err
		}),
	}
	for key, set := range b.durations(family) {
		k[key] = b.noted(duration(set))
	}
	if family == snoop.MLD {
		k["ignore_v1"], k["snoop_link_scope"] = b.noted(flag(&p.IgnoreV2)), flag(&p.SnoopLinkScope)
	} else {
		k["ignore_v1"], k["ignore_v2"] = b.noted(flag(&p.IgnoreV1)), b.noted(flag(&p.IgnoreV2))
	}
	return k
}

// table reads a table that must have the given keys.
func table(v *value, k keys, required ...string) error {
	if err := k.read(v); err != nil {
		return err
	}
	for _, key := range required {
		if v.fields[key] == nil {
			return v.fail("needs the key " + key)
		}
	}
	return nil
}

func vlanID(low int, set func(uint16)) reader {
	return number(low, bridge.MaxVLAN, func(n int) { set(uint16(n)) })
}

// vlanRange adds an ID, or a quoted range of them, to a sorted list.
func vlanRange(to *[]uint16) reader {
	add := func(ids ...uint16) { *to = slices.Compact(slices.Sorted(slices.Values(append(*to, ids...)))) }
	return func(v *value) error {
		if v.kind != unstable.String {
			return vlanID(1, func(id uint16) { add(id) })(v)
		}
		return text(func(s string) error {
			ids, err := ParseVLANs(s)
			add(ids...)
			return err
		})(v)
	}
}

func portKeys(p *bridge.PortConfig) keys {
	return keys{
		"name": one(func(s string) { p.Name = s }, ParsePortName),
		"router": text(func(s string) (err error) {
			p.Router, err = ParseRouter(s)
			return err
		}),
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

func (b *builder) readPort(v *value) error {
	var p bridge.PortConfig
	err := table(v, portKeys(&p), "name")
	switch {
	case err != nil:
		return err
	case b.portIndex(p.Name) >= 0:
		return v.fields["name"].fail(p.Name + " has two [[port]] tables; merge them")
	case slices.Contains(p.Tagged, p.VLAN):
		return v.fields["tagged"].fail(fmt.Sprintf("VLAN %d is also the port's untagged vlan; it can be only one", p.VLAN))
	case len(b.Switch.Ports) == 4*bridge.MaxPorts:
		return v.fail(fmt.Sprintf("too many tables: the limit is %d ports", bridge.MaxPorts))
	}
	b.Switch.Ports, b.ports[p.Name] = append(b.Switch.Ports, p), v
	return nil
}

func (b *builder) portIndex(name string) int {
	return slices.IndexFunc(b.Switch.Ports, func(p bridge.PortConfig) bool { return p.Name == name })
}

func (b *builder) readVLAN(v *value) error {
	var vlan snoop.VLAN
	override := func(o *snoop.Override, family snoop.Family) keys {
		return keys{
			"snooping":        boolean(func(on bool) { o.Snooping = &on }),
			"querier":         boolean(func(on bool) { o.Querier = &on }),
			"querier_address": text(setQuerierAddress(&o.Address, family)),
		}
	}
	k := override(&vlan.IGMP, snoop.IGMP)
	k["id"], k["mld"] = vlanID(0, func(id uint16) { vlan.ID = id }), override(&vlan.MLD, snoop.MLD).read
	if err := table(v, k, "id"); err != nil {
		return err
	}
	if slices.ContainsFunc(b.Switch.Snoop.VLANs, func(o snoop.VLAN) bool { return o.ID == vlan.ID }) {
		return v.fields["id"].fail(fmt.Sprintf("VLAN %d has two [[vlan]] tables; merge them", vlan.ID))
	}
	b.origins[fmt.Sprint("vlan/", vlan.ID)] = v.fields["id"].fail
	b.Switch.Snoop.VLANs = append(b.Switch.Snoop.VLANs, vlan)
	return nil
}

func (b *builder) readStatic(v *value) error {
	var g bridge.StaticGroup
	err := table(v, keys{
		"group": one(func(a netip.Addr) { g.Group = a }, func(s string) (netip.Addr, error) {
			a, err := ParseAddr(s)
			if err == nil {
				err = bridge.CheckStream(0, a)
			}
			return a, err
		}),
		"sources": list(&g.Sources, parseSource),
		"ports":   list(&g.Ports, ParsePortName),
		"vlan":    vlanID(0, func(id uint16) { g.VLAN = id }),
	}, "group", "ports")
	if err != nil {
		return err
	}
	if err := bridge.CheckStream(0, g.Group, g.Sources...); err != nil {
		return v.fields["sources"].fail(err.Error())
	}
	if len(g.Ports) == 0 {
		return v.fields["ports"].fail("is empty; name the ports that get the group")
	}
	b.Switch.Static, b.statics = append(b.Switch.Static, g), append(b.statics, v)
	return nil
}

func (b *builder) readSSMMap(v *value) error {
	var m snoop.SSMMap
	err := table(v, keys{
		"groups":  one(func(p netip.Prefix) { m.Groups = p }, ParseGroups),
		"sources": list(&m.Sources, parseSource),
	}, "groups", "sources")
	if err != nil {
		return err
	}
	if len(m.Sources) == 0 {
		return v.fields["sources"].fail("is empty; name the sources that a join of these groups means")
	}
	for _, a := range m.Sources {
		if a.Is4() != m.Groups.Addr().Is4() {
			return v.fields["sources"].fail(fmt.Sprintf("%v is not of the same IP version as %v", a, m.Groups))
		}
	}
	b.Switch.Snoop.SSMMaps = append(b.Switch.Snoop.SSMMaps, m)
	return nil
}
