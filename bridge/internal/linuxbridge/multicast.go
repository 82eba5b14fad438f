package linuxbridge

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
	"snoopd/fdb"
)

// Multicast is the state of a bridge's own snooping at one moment.
type Multicast struct {
	Index  int
	ReadAt time.Time

	// Global holds for all VLANs, unless ByVLAN is set by mcast_vlan_snooping.
	Global Snooping
	ByVLAN bool
	VLANs  map[uint16]Snooping

	// Groups is the multicast table. Without VLAN filtering, every entry is in VLAN 0 and serves all tags.
	Groups map[GroupKey][]Entry
	// MaxGroups is mcast_hash_max. One group more than that turns the snooping off.
	MaxGroups int
	// Rows estimates how many rows had to be read, those of the namespace's other bridges too.
	Rows int
}

// Snooping is the settings and the state of a bridge's snooping, or of one VLAN's. The arrays are by fdb.Family.
type Snooping struct {
	On       bool
	Versions [2]int
	Queriers [2]Querier
	Routers  []Router

	QueryInterval      time.Duration
	QuerierInterval    time.Duration // how long a querier or a router is remembered
	MembershipInterval time.Duration

	queries bool // mcast_querier is on
}

// Querier is the querier that a bridge believes in. Without one, the bridge floods that family.
type Querier struct {
	Exists  bool
	Own     bool // it is the bridge
	Address netip.Addr
	Port    int // the index of the member behind which it is, or of the bridge device
	Expires time.Duration
}

// Router is a router port for one family.
type Router struct {
	Port    int
	Family  fdb.Family
	Expires time.Duration // 0 under mcast_router 2
}

// snoopingAttributes numbers the attributes of a Snooping, which differ between a bridge and a VLAN.
type snoopingAttributes struct {
	on, queries, queriers                              uint16
	igmpVersion, mldVersion                            uint16
	queryInterval, querierInterval, membershipInterval uint16
}

var (
	bridgeAttributes = snoopingAttributes{
		on:                 unix.IFLA_BR_MCAST_SNOOPING,
		queries:            unix.IFLA_BR_MCAST_QUERIER,
		queriers:           unix.IFLA_BR_MCAST_QUERIER_STATE,
		igmpVersion:        unix.IFLA_BR_MCAST_IGMP_VERSION,
		mldVersion:         unix.IFLA_BR_MCAST_MLD_VERSION,
		queryInterval:      unix.IFLA_BR_MCAST_QUERY_INTVL,
		querierInterval:    unix.IFLA_BR_MCAST_QUERIER_INTVL,
		membershipInterval: unix.IFLA_BR_MCAST_MEMBERSHIP_INTVL,
	}

	// BRIDGE_VLANDB_GOPTS_MCAST_* in linux/if_bridge.h.
	vlanAttributes = snoopingAttributes{
		on:                 3,
		igmpVersion:        4,
		mldVersion:         5,
		membershipInterval: 10,
		querierInterval:    11,
		queryInterval:      12,
		queries:            15,
		queriers:           17,
	}

	// BRIDGE_QUERIER_*, by fdb.Family.
	querierAttributes = [...]struct{ address, port, otherTimer uint16 }{fdb.IPv4: {1, 2, 3}, fdb.IPv6: {5, 6, 7}}

	// MDBA_ROUTER_PATTR_INET_TIMER and MDBA_ROUTER_PATTR_INET6_TIMER.
	routerTimers = [...]uint16{fdb.IPv4: 3, fdb.IPv6: 4}
)

// More of linux/if_bridge.h.
const (
	vlanDumpFlags  = 1      // BRIDGE_VLANDB_DUMP_FLAGS
	vlanDumpGlobal = 1 << 1 // BRIDGE_VLANDB_DUMPF_GLOBAL

	vlanOptions        = 2  // BRIDGE_VLANDB_GLOBAL_OPTIONS
	vlanOptionsID      = 1  // BRIDGE_VLANDB_GOPTS_ID
	vlanOptionsRange   = 2  // BRIDGE_VLANDB_GOPTS_RANGE
	vlanOptionsRouters = 16 // BRIDGE_VLANDB_GOPTS_MCAST_ROUTER_PORTS

	routerList = 2 // MDBA_ROUTER
	routerPort = 1 // MDBA_ROUTER_PORT
	indexSize  = 4 // an MDBA_ROUTER_PORT starts with the port's index
)

// ReadMulticast reads the state of a bridge's snooping. A bridge that has gone has its snooping off.
func ReadMulticast(index int) (*Multicast, error) {
	m := &Multicast{Index: index, ReadAt: time.Now(), Groups: map[GroupKey][]Entry{}}
	if index == 0 {
		return m, nil
	}

	if err := m.read(); err != nil && !errors.Is(err, unix.ENODEV) {
		return nil, fmt.Errorf("read the bridge's multicast table: %w", err)
	}
	return m, nil
}

func (m *Multicast) read() error {
	_, options, err := readLink(m.Index)
	if err != nil {
		return err
	}

	m.Global = m.snoopingOf(options, bridgeAttributes)
	m.MaxGroups = int(options.Number(unix.IFLA_BR_MCAST_HASH_MAX))
	m.ByVLAN = options.Number(unix.IFLA_BR_MULTI_BOOLOPT)&boolOptionVLANSnooping != 0

	if err := m.readTable(); err != nil {
		return err
	}
	m.Global.addQueriersAsRouters()

	if m.ByVLAN {
		return m.readVLANs()
	}
	return nil
}

// In returns the snooping that holds in a VLAN.
func (m *Multicast) In(vlan uint16) Snooping {
	if m.ByVLAN {
		return m.VLANs[vlan]
	}
	return m.Global
}

// Each yields each VLAN with its snooping, in no order, or else VLAN 0 with that of the whole bridge.
func (m *Multicast) Each(yield func(uint16, Snooping) bool) {
	if !m.ByVLAN {
		yield(0, m.Global)
		return
	}

	for vlan, s := range m.VLANs {
		if !yield(vlan, s) {
			return
		}
	}
}

// Filters reports whether the bridge goes by its table for a family. It may still be waiting for the answers to a first query.
func (s Snooping) Filters(family fdb.Family) bool { return s.On && s.Queriers[family].Exists }

// Router returns a port's entry among the router ports of a family, if it has one.
func (s Snooping) Router(port int, family fdb.Family) (Router, bool) {
	i := slices.IndexFunc(s.Routers, func(r Router) bool { return r.Port == port && r.Family == family })
	if i < 0 {
		return Router{}, false
	}
	return s.Routers[i], true
}

func (m *Multicast) snoopingOf(options nlmsg.Attributes, ids snoopingAttributes) Snooping {
	s := Snooping{
		On:                 options.Flag(ids.on),
		Versions:           [2]int{int(options.Number(ids.igmpVersion)), int(options.Number(ids.mldVersion))},
		QueryInterval:      options.Ticks(ids.queryInterval),
		QuerierInterval:    options.Ticks(ids.querierInterval),
		MembershipInterval: options.Ticks(ids.membershipInterval),
		queries:            options.Flag(ids.queries),
	}

	state := options.Nested(ids.queriers)
	for family, id := range querierAttributes {
		address, isListed := netip.AddrFromSlice(state.Bytes(id.address))
		q := Querier{Address: address, Port: m.Index, Expires: state.Ticks(id.otherTimer)}
		if state.Has(id.port) {
			q.Port = int(state.Number(id.port))
		}

		canQuery := address.Is4() || !address.IsUnspecified() // a bridge without an IPv6 address sends no MLD query
		q.Own = isListed && !state.Has(id.otherTimer) && canQuery
		q.Exists = q.Own || state.Has(id.otherTimer)
		s.Queriers[family] = q
	}
	return s
}

// addRouters takes an MDBA_ROUTER.
func (s *Snooping) addRouters(list nlmsg.Attributes) {
	for _, row := range list[routerPort] {
		if len(row) < indexSize {
			continue
		}

		port := int(binary.NativeEndian.Uint32(row))
		attrs := nlmsg.Parse(row[indexSize:])
		for family, timer := range routerTimers {
			if attrs.Has(timer) {
				s.Routers = append(s.Routers, Router{Port: port, Family: fdb.Family(family), Expires: attrs.Ticks(timer)})
			}
		}
	}
}

// addQueriersAsRouters makes up for the kernel's list, which never has the bridge device,
// and is empty while that has mcast_router 0. The caller has to mind each port's own mcast_router.
func (s *Snooping) addQueriersAsRouters() {
	for family, q := range s.Queriers {
		_, isListed := s.Router(q.Port, fdb.Family(family))
		if q.Exists && !q.Own && !isListed {
			s.Routers = append(s.Routers, Router{Port: q.Port, Family: fdb.Family(family), Expires: max(q.Expires, nlmsg.UserTick)})
		}
	}
}

func (m *Multicast) readVLANs() error {
	header := nlmsg.NewHeader(unix.AF_BRIDGE, m.Index, vlanMessageSize)
	global := nl.NewRtAttr(vlanDumpFlags, nl.Uint32Attr(vlanDumpGlobal))
	messages, err := nlmsg.Request(unix.NETLINK_ROUTE, unix.RTM_GETVLAN, unix.NLM_F_DUMP, header, global)
	if err != nil {
		return err
	}

	m.VLANs = map[uint16]Snooping{}
	for _, message := range messages {
		for _, raw := range nlmsg.Parse(message[vlanMessageSize:])[vlanOptions] {
			options := nlmsg.Parse(raw)
			s := m.snoopingOf(options, vlanAttributes)
			s.On = s.On && m.Global.On
			s.addRouters(options.Nested(vlanOptionsRouters).Nested(routerList))
			s.addQueriersAsRouters()

			first := uint16(options.Number(vlanOptionsID))
			for id := first; id <= max(first, uint16(options.Number(vlanOptionsRange))); id++ {
				m.VLANs[id] = s
			}
		}
	}

	m.Rows += len(m.VLANs)
	return nil
}
