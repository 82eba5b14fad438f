package main

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

const benchPorts = 9

// The switches beside snoopd's datapaths.
const (
	linuxBridge = "bridge"
	openVSwitch = "ovs"
)

// model says which switch a network has.
type model struct {
	kind   string // a datapath, a mode of --bridge, or one of the other switches
	binary string // of snoopd
	bridgeSetup
}

// bridgeSetup is how a Linux bridge is set, with or without snoopd on it.
type bridgeSetup struct {
	floods   bool // it has no querier
	firewall bool // one nftables rule sees each copy
}

var bridgeModes = []string{"forward", "prune", "watch"}

// copiesToAll reports whether a switch sends a stream to the ports that have not joined too.
func (m model) copiesToAll() bool { return m.floods && (m.kind == linuxBridge || m.kind == "watch") }

func (b *bench) ours(kind string) model { return model{kind: kind, binary: b.binary} }

// peer returns what a datapath is compared with: the usual switch, or the same datapath of the snoopd of -against.
func (b *bench) peer(datapath, usual string) model {
	if b.against != "" {
		return model{kind: datapath, binary: b.against}
	}
	return model{kind: usual}
}

// onSendersCore reports whether a switch has done its work when the send call returns.
func (m model) onSendersCore() bool { return m.kind != "packet" && m.kind != openVSwitch }

// network is a switch with a sender on its first port.
type network struct {
	*lab.Net
	model
	hosts   []*lab.Host
	sinks   *sinks // of hosts[1:]
	daemon  *lab.Daemon
	startup time.Duration // of the daemon
	trunks  bool
}

// newNetwork starts the snoopd under test, or one of the other switches.
func (b *bench) newNetwork(kind string, ports int) *network {
	return b.start(b.ours(kind), ports, false)
}

// newNetworks starts a switch of each kind.
func (b *bench) newNetworks(kinds []string, ports int) []*network {
	networks := make([]*network, len(kinds))
	atOnce(kinds, func(i int, kind string) { networks[i] = b.newNetwork(kind, ports) })
	return networks
}

// start starts a switch. With trunks, the sender is in VLAN 10 and the other ports carry it tagged.
func (b *bench) start(m model, ports int, trunks bool) *network {
	n := &network{Net: b.newLab(m).NewNet(), model: m, trunks: trunks}
	n.Sysctl("ipv6/conf/default/disable_ipv6", "1")
	var names []string
	n.hosts, names = n.Hosts(ports)

	switch {
	case m.kind == linuxBridge:
		n.startBridge(names)
	case m.kind == openVSwitch:
		n.startOVS(names)
	case slices.Contains(bridgeModes, m.kind):
		n.startBridge(names)
		n.startDaemon(names, "--bridge", "br0", "--bridge-mode", m.kind, "--datapath", "tc")
	default:
		n.startDaemon(names, names...)
	}
	return n
}

func (n *network) startBridge(ports []string) {
	n.Bridge("mcast_igmp_version 3 mcast_mld_version 2 mcast_hash_max 262144 "+
		"mcast_query_response_interval 100 mcast_membership_interval 360000 mcast_last_member_interval 10", ports...)
	n.Sysctl("ipv6/conf/br0/disable_ipv6", "0") // its MLD querier needs an address
	n.SetUp("br0", true)

	if n.firewall {
		n.Exec("nft", "add table bridge t; add chain bridge t c { type filter hook forward priority 0; }; "+
			"add rule bridge t c tcp dport 1 drop")
	}
	if !n.floods {
		n.Sh("ip link set br0 type bridge mcast_querier 1") // last, so that it takes the short response time
		time.Sleep(1200 * time.Millisecond)                 // it floods until that is over
	}
}

func (n *network) startDaemon(ports []string, args ...string) {
	start := time.Now()
	n.daemon = n.Run(append([]string{"--config", n.WriteFile("snoopd.toml", n.config(ports))}, args...)...)
	n.startup = time.Since(start)
	n.daemon.Settle()
}

func (n *network) config(names []string) string {
	// Raw reports are not repeated, so memberships must outlast the run.
	const timers = "query_interval = \"3600s\"\nlast_member_interval = \"0.1s\"\n"
	config := "[igmp]\n" + timers + "[mld]\n" + timers
	for i := 0; n.trunks && i < len(names); i++ {
		config += fmt.Sprintf("[[port]]\nname = %q\n%s\n", names[i], []string{"vlan = 10", "tagged = [10]"}[min(i, 1)])
	}
	return config
}

func (n *network) startOVS(ports []string) {
	n.OpenVSwitch("other_config:mcast-snooping-aging-time=3600 other_config:mcast-snooping-disable-flood-unregistered=true",
		ports...)
}

// forLoad makes the far ends count, and has the sender cut bursts up before they leave it.
func (n *network) forLoad() *network {
	n.hosts[0].Offloads("eth0", false, "tx-udp-segmentation")
	n.sinks = newSinks(n.hosts[1:], n.kind == "xdp")
	return n
}

// report has hosts join or leave groups, slowly enough for every switch.
func (n *network) report(hosts []*lab.Host, typ igmp.RecordType, groups []netip.Addr) {
	for _, h := range hosts {
		for some := range slices.Chunk(groups, 64) {
			m := igmp.Message{Kind: igmp.Report, Version: igmp.V3}
			for _, g := range some {
				m.Records = append(m.Records, igmp.Record{Type: typ, Group: g})
			}
			source := h.IP
			if some[0].Is6() {
				source = netip.AddrFrom16([16]byte{0xfe, 0x80, 15: h.MAC[5]})
			}
			frame := h.Message(source, m)
			if n.trunks {
				frame = lab.InVLAN(frame, 10)
			}
			h.Send(frame)
			time.Sleep(200 * time.Microsecond)
		}
	}
}
