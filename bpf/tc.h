/* How a frame is switched at tc, in the order of its way: receiving, tagging, sending. */
#pragma once

#include <linux/pkt_cls.h>

#include "count.h"
#include "flow.h"
#include "replicator.h"
#include "watch.h"

/* The VID of the tags that punt() wraps a frame in. */
#define PUNT_VID 0xfff

/* Receiving */

/* segment_len returns the length of the pieces that a GSO frame is cut into.
 * It is Frame.Size in fdb, plus the Ethernet header. */
static __always_inline __u32 segment_len(struct frame f)
{
	struct __sk_buff *skb = f.ctx;
	__be16 type = skb->protocol;
	__u32 len = ETH_HLEN;
	__u32 protocol = 0;
	union {
		struct iphdr ip;
		struct ipv6hdr ip6;
		struct tcphdr tcp;
	} header;

	if (type == bpf_htons(ETH_P_IP) && load(f, len, &header.ip, sizeof(header.ip))) {
		len += ipv4_header_len(&header.ip);
		protocol = header.ip.protocol;

		/* These pieces may be IP fragments, whose size includes the UDP header. */
		if (protocol == IPPROTO_UDP && skb->gso_size % IPV4_FRAGMENT_UNIT == 0)
			protocol = 0;
	} else if (type == bpf_htons(ETH_P_IPV6) && load(f, len, &header.ip6, __builtin_offsetof(struct ipv6hdr, saddr))) {
		len += sizeof(header.ip6);
		protocol = header.ip6.nexthdr;
	}

	if (protocol == IPPROTO_UDP)
		len += sizeof(struct udphdr);
	else if (protocol == IPPROTO_TCP && load(f, len, &header.tcp, sizeof(header.tcp)))
		len += tcp_header_len(&header.tcp);

	len += skb->gso_size;
	return len < skb->len ? len : skb->len;
}

/* wire_len returns the length that an MTU is held against, with the Ethernet header. */
static __always_inline __u32 wire_len(struct frame f)
{
	struct __sk_buff *skb = f.ctx;

	return skb->gso_size ? segment_len(f) : skb->len;
}

/* wire_packets returns how many packets a frame is on the wire. */
static __always_inline __u32 wire_packets(const struct __sk_buff *skb)
{
	return skb->gso_size && skb->gso_segs ? skb->gso_segs : 1;
}

/* find_flow_with_tag returns the verdict on a frame whose outer tag the kernel has taken out. */
static __always_inline struct flow *find_flow_with_tag(struct __sk_buff *skb, struct config *cfg, __u32 port, __u16 tpid,
						       __u16 tci)
{
	struct flow *flow = find_flow(tc_frame(skb), cfg, port, tpid, tci, skb->len);
	__u32 len = wire_len(tc_frame(skb));

	if (flow && exceeds_min_mtu(cfg, len))
		narrow_to_mtus(flow, len);
	return flow;
}

/* find_flow_tc returns the verdict on a frame that has arrived on a port. */
static __always_inline struct flow *find_flow_tc(struct __sk_buff *skb, struct config *cfg, __u32 port)
{
	__u16 tpid = 0;
	__u16 tci = 0;

	if (skb->vlan_present) {
		tpid = bpf_ntohs((__be16)skb->vlan_proto);
		tci = skb->vlan_tci;
	}
	return find_flow_with_tag(skb, cfg, port, tpid, tci);
}

static __always_inline void watch_tc(struct __sk_buff *skb, struct config *cfg, struct verdict *v)
{
	watch(tc_frame(skb), cfg, v, wire_packets(skb), wire_len(tc_frame(skb)));
}

static __always_inline void count_rx_tc(struct __sk_buff *skb, struct config *cfg, struct counters *c, struct verdict *v)
{
	count_rx(cfg, c, v);
	if (cfg->watching)
		watch_tc(skb, cfg, v);
}

/* Tagging */

/* set_tag replaces the frame's outer tag; a tpid of 0 is none. It returns false on a failure. */
static __always_inline bool set_tag(struct __sk_buff *skb, __u16 tpid, __u16 tci)
{
	if (skb->vlan_present && tpid && skb->vlan_tci == tci)
		return true;
	if (skb->vlan_present && bpf_skb_vlan_pop(skb))
		return false;
	return !tpid || !bpf_skb_vlan_push(skb, bpf_htons(tpid), tci);
}

/* retag_tc gives the frame the tag of its VLAN, or takes its tag off. */
static __always_inline bool retag_tc(struct __sk_buff *skb, const struct verdict *v, bool tagged)
{
	return set_tag(skb, tagged ? egress_tpid(v) : 0, egress_tci(v));
}

/* Sending */

/* punt gives a frame to the daemon's socket.
 *
 * A socket for all protocols would slow every data frame. A socket for IP would lose the VLAN tag, and
 * share the frame with this machine's own stack. So the frame gets two more tags. The kernel strips the
 * outer one, and delivers an 802.1Q frame that only the daemon listens for. */
static __always_inline int punt(struct __sk_buff *skb)
{
	const __be16 tpid = bpf_htons(ETH_P_8021Q);

	if (bpf_skb_vlan_push(skb, tpid, PUNT_VID) || bpf_skb_vlan_push(skb, tpid, PUNT_VID))
		return TC_ACT_SHOT;
	return TC_ACT_OK;
}

/* redirect_flags has a frame for the bridge device arrive there and not leave, since it is for this machine. */
static __always_inline __u64 redirect_flags(const struct config *cfg, __u32 ifindex)
{
	return ifindex == cfg->bridge_ifindex ? BPF_F_INGRESS : 0;
}

static __always_inline void clone_to_port(struct __sk_buff *skb, const struct config *cfg, struct counters *c, __u32 port,
					  __u32 len)
{
	__u32 ifindex = cfg->ports[port].ifindex;

	if (bpf_clone_redirect(skb, ifindex, redirect_flags(cfg, ifindex)))
		c->ports[port].drops[DROP_TX_ERROR]++;
	else
		count_tx(c, port, len);
}

/* What is left to do of one clone_to_ports. */
struct cloning {
	struct __sk_buff *skb;
	struct port_set *ports;
	__u32 len;
};

/* clone_to_next_port is a turn of bpf_loop. It returns true when no port is left. */
static long clone_to_next_port(__u64 turn, struct cloning *left)
{
	const struct config *cfg = singleton(&config);
	struct counters *c = singleton(&counters);
	__u32 port;

	if (!cfg || !c)
		return true;

	port = take_lowest_port(left->ports->words);
	barrier_var(port);
	clone_to_port(left->skb, cfg, c, port_index(port), left->len);

	if (is_empty(left->ports->words))
		return true;
	return false;
}

/* clone_to_ports sends a clone to each port of a set, and empties the set.
 * The verifier of Linux 6.1 would follow every turn of a plain loop, for each path to it, and give up. */
static __always_inline void clone_to_ports(struct __sk_buff *skb, struct port_set *ports, __u32 len)
{
	struct cloning left = { .skb = skb, .ports = ports, .len = len };

	if (!is_empty(ports->words))
		bpf_loop(MAX_PORTS, clone_to_next_port, &left, 0);
}

/* needs_clone reports whether a socket on this machine still owns the frame. Sent on as it is, the frame would
 * give its sender a second transmit timestamp, and block the sender while it waits in a slow port's queue.
 * A clone has no owner. TCP is exempt: it goes to one host, and paces itself by that wait. */
static __always_inline bool needs_clone(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;

	if (!sk)
		return false;

	sk = bpf_sk_fullsock(sk);
	return sk && sk->protocol != IPPROTO_TCP;
}

/* send_original sends the frame itself to its last port, which saves a clone. */
static __always_inline int send_original(struct __sk_buff *skb, const struct config *cfg, struct counters *c, __u32 port,
					 __u32 len)
{
	__u32 ifindex;

	barrier_var(port);
	port = port_index(port);
	if (needs_clone(skb)) {
		clone_to_port(skb, cfg, c, port, len);
		return TC_ACT_SHOT;
	}

	count_tx(c, port, len);
	ifindex = cfg->ports[port].ifindex;
	return bpf_redirect(ifindex, redirect_flags(cfg, ifindex));
}

/* send_to_ports sends the frame as it is tagged to a set of ports, through replicators where there are any. */
static __always_inline int send_to_ports(struct __sk_buff *skb, struct config *cfg, struct counters *c, struct flow *flow,
					 struct port_set *ports, __u32 len)
{
	__u32 replicator_device;
	__u32 last_port = 0;

	if (use_cached_replicator(cfg, flow, len))
		return bpf_redirect(flow->replicator_device, 0);

	replicator_device = replicate(skb, ports, len, flow);
	if (!replicator_device) {
		if (is_empty(ports->words))
			return TC_ACT_SHOT;
		last_port = take_lowest_port(ports->words);
	}
	clone_to_ports(skb, ports, len);

	if (replicator_device)
		return bpf_redirect(replicator_device, 0);
	return send_original(skb, cfg, c, last_port, len);
}

/* clone_to_other_tagging serves the ports that do not take the frame as `tagged` says, and removes them from the set.
 * It returns false if the frame's tag could not be changed. */
static __always_inline bool clone_to_other_tagging(struct __sk_buff *skb, const struct verdict *v, const __u64 *untagged,
						   bool tagged, struct port_set *ports)
{
	struct port_set others;
	__u32 len;

	FOR_EACH_WORD(w)
		others.words[w] = ports->words[w] & (tagged ? untagged[w] : ~untagged[w]);
	if (is_empty(others.words))
		return true;
	if (!retag_tc(skb, v, !tagged))
		return false;

	remove_ports(ports->words, others.words);
	len = sent_len(v, !tagged);
	replicate(skb, &others, len, NULL);
	clone_to_ports(skb, &others, len);
	return true;
}

/* drop_untaggable drops a frame whose tag could not be changed, and counts that on its ingress port. */
static __always_inline int drop_untaggable(struct counters *c, const struct verdict *v)
{
	c->ports[port_index(v->port)].drops[DROP_TX_ERROR]++;
	return TC_ACT_SHOT;
}

/* deliver sends a frame to the ports of its verdict, and a NOTICE to the daemon too. */
static __always_inline int deliver(struct __sk_buff *skb, struct config *cfg, struct counters *c, struct flow *flow)
{
	struct verdict *v = &flow->verdict;
	__u32 len = received_len(v);
	struct port_set ports;

	if (!v->vlan_aware && !flow->has_more_ports && v->class != NOTICE)
		return send_original(skb, cfg, c, flow->first_port, len);

	copy_ports(ports.words, v->ports);
	if (v->vlan_aware) {
		/* The frame ends up tagged as the first port takes it. */
		const __u64 *untagged = cfg->vlans[vlan_id(v->vlan)].untagged;
		bool tagged = !has_port(untagged, flow->first_port);

		if (!clone_to_other_tagging(skb, v, untagged, tagged, &ports) || !retag_tc(skb, v, tagged))
			return drop_untaggable(c, v);
		len = sent_len(v, tagged);
	}
	if (v->class != NOTICE)
		return send_to_ports(skb, cfg, c, flow, &ports, len);

	clone_to_ports(skb, &ports, len);
	if (!set_tag(skb, v->tpid, v->tci)) /* the daemon gets it as it came in */
		return drop_untaggable(c, v);
	return punt(skb);
}

/* carry_out_at_tc returns the tc action for a frame's verdict. */
static __always_inline int carry_out_at_tc(struct __sk_buff *skb, struct config *cfg, struct counters *c, struct flow *flow)
{
	struct verdict *v = &flow->verdict;

	count_rx_tc(skb, cfg, c, v);
	if (v->class == CONTROL)
		return punt(skb);
	if (v->for_kernel)
		return TC_ACT_OK;

	if (v->drop)
		return TC_ACT_SHOT;
	if (is_empty(v->ports) && v->class != NOTICE)
		return TC_ACT_SHOT;
	if (v->limited && exceeds_storm_limit(&cfg->rules[port_index(v->port)]))
		return TC_ACT_SHOT;
	return deliver(skb, cfg, c, flow);
}

/* switch_at_tc takes a frame that has arrived on an interface, and returns its tc action. */
static __always_inline int switch_at_tc(struct __sk_buff *skb, struct config *cfg, struct counters *c)
{
	int port = port_in_switch(cfg, &tc_devices, skb->ifindex);
	struct flow *flow;
	int action;

	if (port < 0)
		return TC_ACT_UNSPEC;

	flow = find_flow_tc(skb, cfg, port);
	if (!flow)
		return TC_ACT_SHOT;

	action = carry_out_at_tc(skb, cfg, c, flow);
	GIVE_BACK(flow);
	return action;
}
