package twin

import (
	"slices"
	"strings"
)

// setting draws one change to the bridge, a member, or what is attached to either. It may have none.
func (d *drawer) setting() []step {
	kinds := []func() []step{
		d.bridgeAttribute, d.portAttribute, d.portAttribute, d.entry, d.tcFilter, d.tcFilter, d.qdisc, d.chain, d.chain,
	}
	if d.vlans {
		kinds = append(kinds, d.vlanAttribute)
	}
	return pick(d, kinds...)()
}

func (d *drawer) bridgeAttribute() []step {
	return []step{commands("ip link set br0 " + pick(d,
		"promisc on",
		"allmulticast on",
		"type bridge mcast_router 0",
		"type bridge mcast_router 2",
		"type bridge mcast_query_use_ifaddr 1",
		"type bridge mcast_stats_enabled 1",
		"type bridge ageing_time 0",
	))}
}

func (d *drawer) portAttribute() []step {
	attribute := pick(d,
		"mcast_flood off",
		"mcast_router 0",
		"mcast_router 2",
		"mcast_to_unicast on",
		"fastleave on",
		"isolated on",
		"hairpin on",
		"learning off",
		"flood off bcast_flood off",
		"proxy_arp on",
		"neigh_suppress on",
		"locked on learning off fdb_flush",
		"state 0",
	)

	d.hidesQueries = d.hidesQueries || slices.Contains([]string{"mcast_flood off", "isolated on", "proxy_arp on"}, attribute)
	return []step{commands("ip link set $1 type bridge_slave $2", d.member(), attribute)}
}

func (d *drawer) vlanAttribute() []step {
	member := d.member()
	return []step{pick(d,
		commands("bridge vlan set dev $1 vid $2 mcast_router 2", member, d.vlanOf[member]),
		commands("bridge vlan set dev $1 vid $2 state blocking", member, d.vlanOf[member]),
		commands("bridge vlan global set dev br0 vid 10 mcast_snooping 0"),
	)}
}

// entry gives a member a group for good.
func (d *drawer) entry() []step {
	m := membership{d.member(), pick(d, groups...)}
	if strings.Contains(d.bridgeOptions, "mcast_snooping 0") || d.joined[m] || !d.isFirst(m.host+m.group.String()) {
		return nil
	}
	return []step{commands("bridge mdb add dev br0 port $1 grp $2 permanent", m.host, m.group.String())}
}

// match is some frames, as tc and as nftables name them.
type match struct {
	tc, nft    string
	hasControl bool // queries or reports are among them
}

func (d *drawer) match() match {
	m := pick(d,
		match{"ip u32 match ip protocol 2 0xff", "ip protocol igmp", true},
		match{"ip u32 match ip dst 224.0.0.1", "ip daddr 224.0.0.1", true},
		match{"ipv6 u32 match ip6 protocol 0 0xff", "icmpv6 type { 130, 131, 132, 143 }", true},
		match{"ip u32 match ip dst 224.0.0.22", "ip daddr 224.0.0.22", true},
		match{"ip u32 match ip dst 239.1.1.1", "ip daddr 239.1.1.1", true},
		match{"ipv6 u32 match ip6 dst ff15::101", "ip6 daddr ff15::101", true},
		match{"ip u32 match ip protocol 17 0xff", "udp dport 5004", false},
		match{"0x88b5 u32 match u32 0 0", "meta protocol != { ip, ip6, arp }", false},
	)

	d.hidesQueries = d.hidesQueries || m.hasControl
	return m
}

// tcFilter drops some frames, or has all pass an ifb, as a shaper does.
func (d *drawer) tcFilter() []step {
	const add = "tc qdisc replace dev $1 clsact\ntc filter add dev $1 $2 protocol "
	device := d.device()
	hook := pick(d, "ingress", "egress")

	if d.oneIn(3) {
		return []step{commands("ip link add $3 up type ifb\ntc qdisc add dev $3 root tbf rate 100mbit burst 64k limit 1m\n"+
			add+"all u32 match u32 0 0 action mirred egress redirect dev $3", device, hook, d.newName("ifb"))}
	}

	m := d.match()
	return []step{commands(add+"$3 action mirred egress mirror dev sink drop", device, hook, m.tc)}
}

func (d *drawer) qdisc() []step {
	device := d.device()
	if !d.isFirst("qdisc of " + device) {
		return nil
	}
	kind := pick(d, "tbf rate 100mbit burst 64k limit 1m", "htb", "pfifo limit 1000")
	return []step{commands("tc qdisc add dev $1 root $2", device, kind)}
}

// chain drops some frames at one of netfilter's hooks.
func (d *drawer) chain() []step {
	const add = "nft add table $1 $2; add chain $1 $2 c { type filter hook $3 priority -200; }; add rule $1 $2 c $4 drop"
	m := d.match()
	device := d.device()
	member := d.member()

	type place struct{ family, hook, condition string }
	p := pick(d,
		place{"netdev", "ingress device " + device, ""},
		place{"netdev", "egress device " + device, ""},
		place{"bridge", "prerouting", "iifname " + member},
		place{"bridge", "input", "iifname " + member},
		place{"bridge", "forward", pick(d, "iifname ", "oifname ") + member},
		place{"bridge", "output", "oifname " + member},
		place{"bridge", "postrouting", "oifname " + member},
		place{"inet", "prerouting", ""},
		place{"inet", "forward", ""},
		place{"inet", "output", ""},
	)

	steps := []step{commands(add, p.family, d.newName("t"), p.hook, p.condition+" "+m.nft)}
	if p.family == "inet" {
		steps = append(steps, commands("ip link set br0 type bridge nf_call_iptables 1 nf_call_ip6tables 1"))
	}
	return steps
}
