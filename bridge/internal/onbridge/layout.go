package onbridge

import (
	"cmp"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"snoopd/bpf"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// Mode says who carries the streams.
type Mode string

// The modes. Package bridge documents them.
const (
	Auto    Mode = "auto"
	Prune   Mode = "prune"
	Forward Mode = "forward"
	Watch   Mode = "watch"
)

func askedMode(cfg plan.Config) Mode { return cmp.Or(Mode(cfg.BridgeMode), Auto) }

// layout is a bridge's ports and settings as one plan has them. It does not change once it is in effect.
type layout struct {
	name   string
	bridge linuxbridge.Bridge // its Index is 0 while it cannot be had
	snoop  snoop.Config

	mode      Mode
	reason    string // for the mode
	noForward string // why forward mode is not possible, if it is not

	ports     []*port
	byIndex   map[int]*port
	byNumber  map[int]*port
	unmanaged []string // the members that are not snoopd's ports
	stacks    map[int]stack
}

// port is a member of the bridge, or the bridge device.
type port struct {
	snoop.PortConfig
	member linuxbridge.Member

	number int // in the switch
	index  int // of its interface
	up     bool

	hasFilters  bool   // others have tc filters that see its frames on their way into the bridge
	anyFilters  bool   // or on their way out
	filterAhead string // names one that may keep its reports from snoopd
}

func newLayout(cfg plan.Config, bridge linuxbridge.Bridge, candidates []plan.Port, want *plan.Plan) *layout {
	l := &layout{name: cfg.Bridge, byIndex: map[int]*port{}, byNumber: map[int]*port{}}
	for _, planned := range want.Ports {
		if planned.Link.Exists() {
			p := newPort(planned, bridge.Members[planned.Link.Index])
			l.ports = append(l.ports, p)
			l.byIndex[p.index] = p
		}
	}

	if l.byIndex[bridge.Index] != nil {
		l.bridge = bridge
	}
	for _, c := range candidates[1:] {
		if l.byIndex[c.Link.Index] == nil {
			l.unmanaged = append(l.unmanaged, c.Config.Name)
		}
	}

	l.noForward = l.whyNoForward()
	l.mode, l.reason = l.chooseMode(askedMode(cfg))
	return l
}

func newPort(planned plan.Port, member linuxbridge.Member) *port {
	found := planned.Attached.Condition
	p := &port{
		PortConfig: planned.Config,
		member:     member,
		index:      planned.Link.Index,
		up:         planned.Link.Up && planned.Shared.Blocked == "",
		hasFilters: found.AnyIngress,
		anyFilters: found.HasFilters(),
	}

	switch {
	case len(found.Ingress) > 0:
		p.filterAhead = "the " + found.Ingress[0].Name
	case p.BridgeDevice && found.EgressAhead:
		p.filterAhead = "a tc filter at its egress"
	case !p.BridgeDevice && found.ForeignXDP != 0:
		p.filterAhead = fmt.Sprint("the XDP program ", found.ForeignXDP)
	}

	if p.BridgeDevice {
		p.hasFilters = found.Egress
	}
	return p
}

// getsEverything reports whether the port's settings give it every stream.
func (p *port) getsEverything() bool {
	return p.Router == snoop.RouterAlways || p.Uplink == snoop.UplinkAlways
}

// whyNoForward names something of the bridge that forward mode can neither heed nor safely bypass, if there is any.
func (l *layout) whyNoForward() string {
	if len(l.unmanaged) > 0 {
		return "only the bridge reaches " + names.Some(l.unmanaged)
	}
	if l.bridge.VLANFiltering && l.bridge.TPID != fdb.TPIDCustomer {
		return "the bridge filters by 802.1ad tags"
	}

	for _, p := range l.ports {
		switch {
		case p.member.Locked:
			return p.Name + " is locked"
		case p.member.Tunnels:
			return p.Name + " has vlan_tunnel on"
		}
	}
	return ""
}

func (l *layout) chooseMode(asked Mode) (_ Mode, reason string) {
	switch {
	case asked == Auto:
		return Prune, "the default, which bypasses nothing"
	case asked == Watch:
		return Watch, "asked for by name; snoopd sends nothing and changes nothing"
	case asked == Forward && l.noForward != "":
		return Prune, l.noForward
	}
	return asked, "asked for by name"
}

// device returns the port of the bridge device, or nil.
func (l *layout) device() *port { return l.byIndex[l.bridge.Index] }

// tableVLAN returns the VLAN under which the bridge's multicast table has the groups of a VLAN.
func (l *layout) tableVLAN(vlan uint16) uint16 {
	if l.bridge.VLANFiltering {
		return vlan
	}
	return 0
}

func (l *layout) protocol(family fdb.Family) snoop.Protocol {
	return [...]snoop.Protocol{fdb.IPv4: l.snoop.IGMP, fdb.IPv6: l.snoop.MLD}[family]
}

func (l *layout) alwaysFloods(group netip.Addr) bool {
	settings := fdb.Settings{SnoopLinkScope: l.snoop.MLD.SnoopLinkScope}
	return settings.AlwaysFloods(fdb.KeyOf(0, group, netip.Addr{}))
}

// steering returns what the programs are to know.
func (l *layout) steering() bpf.Bridge {
	b := bpf.Bridge{Index: l.bridge.Index, Prunes: l.mode == Prune, Watches: l.mode == Watch, TPID: l.bridge.TPID}

	for _, p := range l.ports {
		b.ConvertsToUnicast = b.ConvertsToUnicast || p.member.ToUnicast
		b.ViaBridge = b.ViaBridge.With(p.number, l.mode == Forward && p.hasFilters)

		for family := range b.Policed {
			policed := p.hasPolicy() || isStrict(l.protocol(fdb.Family(family)))
			b.Policed[family] = b.Policed[family].With(p.number, policed)
		}
	}
	return b
}

// hasPolicy reports whether the port has a setting that may stop one of its control frames.
// It leaves out the settings that cannot, so a new one counts until somebody knows better.
func (p *port) hasPolicy() bool {
	c := p.PortConfig
	harmless := snoop.PortConfig{
		Name:              c.Name,
		RouterCause:       c.RouterCause,
		Uplink:            c.Uplink,
		UplinkCause:       c.UplinkCause,
		NoMLDCause:        c.NoMLDCause,
		FastLeave:         c.FastLeave,
		FloodUnregistered: c.FloodUnregistered,
		MaxGroups:         c.MaxGroups, // a report past the limit is passed on
		VLAN:              c.VLAN,
		Tagged:            c.Tagged,
		Isolated:          c.Isolated,
		BridgeDevice:      c.BridgeDevice,
	}
	if c.Router != snoop.RouterNever {
		harmless.Router = c.Router
	}
	return !reflect.DeepEqual(c, harmless)
}

// isStrict is hasPolicy for the settings of a protocol, the proxy among them.
func isStrict(p snoop.Protocol) bool {
	harmless := snoop.Protocol{
		Snooping:              p.Snooping,
		Querier:               p.Querier,
		Address:               p.Address,
		Version:               p.Version,
		Robustness:            p.Robustness,
		QueryInterval:         p.QueryInterval,
		QueryResponseInterval: p.QueryResponseInterval,
		LastMemberInterval:    p.LastMemberInterval,
		SnoopLinkScope:        p.SnoopLinkScope,
	}
	return !reflect.DeepEqual(p, harmless)
}

// portsWith names the ports for which a condition holds.
func (l *layout) portsWith(has func(*port) bool) (found []string) {
	for _, p := range l.ports {
		if has(p) {
			found = append(found, p.Name)
		}
	}
	return slices.Clip(found)
}
