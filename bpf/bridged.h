/* Snooping on a Linux bridge whose own snooping is off, so that it floods all multicast that it is given.
 * The programs take only control frames and the streams that can be filtered, and leave the rest to the bridge.
 *
 * The bridge device is this machine's own port, with its hooks the other way round: a frame at its
 * egress comes from the local stack, and a frame at its ingress goes there. */
#pragma once

#include "tc.h"

/* Lets the next tc filter, and then the bridge, have the frame. */
#define TC_CONTINUE TC_ACT_UNSPEC

/* A mark says what to do with a frame that is sent to the bridge device. The low bits are its argument. */
#define MARK_KIND_MASK 0xfffff000
#define MARK_PUNT 0xd59d1000 /* give it to the daemon, as from this port */
#define MARK_TO_LOCAL 0xd59d2000 /* from the daemon: give it to the local stack */
#define MARK_REINJECT 0xd59d3000 /* from the daemon: give it to the bridge, as this reinjection slot says */

/* An index tag follows a frame through the bridge. It is kept in tc_index, since firewalls read and change the mark. */
#define INDEX_TAG_KIND_MASK 0xf000
#define INDEX_TAG_ARGUMENT_MASK 0x0fff
#define INDEX_TAG_STREAM 0xd000 /* a stream, and its VLAN */
#define INDEX_TAG_REINJECTED 0xe000 /* a control frame, and its reinjection slot */

static __always_inline __u32 mark_kind(__u32 mark)
{
	return mark & MARK_KIND_MASK;
}

static __always_inline bool is_index_tag(__u32 tc_index)
{
	return tc_index >= INDEX_TAG_STREAM && tc_index <= (INDEX_TAG_REINJECTED | INDEX_TAG_ARGUMENT_MASK);
}

static __always_inline bool is_reinjected(__u32 index_tag)
{
	return (index_tag & INDEX_TAG_KIND_MASK) == INDEX_TAG_REINJECTED;
}

/* reinjection_slot returns the argument of a mark or an index tag. */
static __always_inline __u32 reinjection_slot(__u32 value)
{
	return value % REINJECTION_SLOTS;
}

/* punt_copy sends the daemon a clone, by way of the bridge device. */
static __always_inline void punt_copy(struct __sk_buff *skb, const struct config *cfg, __u32 port)
{
	__u32 mark = skb->mark;

	skb->mark = MARK_PUNT | port;
	bpf_clone_redirect(skb, cfg->bridge_ifindex, BPF_F_INGRESS);
	skb->mark = mark;
}

/* from_port takes a frame before the bridge does, from a member or from the local stack. */
static __always_inline int from_port(struct __sk_buff *skb, struct config *cfg)
{
	struct counters *c;
	struct verdict *v;
	struct flow *flow;
	int port;

	if (!is_multicast_frame(tc_frame(skb)))
		return TC_CONTINUE;

	port = port_of_ifindex(cfg, skb->ifindex);
	if (port < 0)
		return TC_CONTINUE;

	c = singleton(&counters);
	flow = find_flow_tc(skb, cfg, port);
	if (!c || !flow)
		return TC_CONTINUE;

	v = &flow->verdict;
	if (v->limited && exceeds_storm_limit(&cfg->rules[port_index(port)])) /* the port is in a loop */
		return TC_ACT_SHOT;
	if (v->for_kernel)
		return TC_CONTINUE;

	count_rx_tc(skb, cfg, c, v);
	if (v->class == CONTROL) {
		skb->mark = MARK_PUNT | port;
		return bpf_redirect(cfg->bridge_ifindex, BPF_F_INGRESS);
	}
	if (v->class != STREAM) {
		punt_copy(skb, cfg, port);
		return TC_CONTINUE;
	}

	if (!cfg->prunes)
		return is_empty(v->ports) ? TC_ACT_SHOT : deliver(skb, cfg, c, flow);
	if (is_empty(v->ports) && !cfg->has_unmanaged)
		return TC_ACT_SHOT;

	skb->tc_index = INDEX_TAG_STREAM | v->vlan;
	return TC_CONTINUE;
}

/* from_member takes a frame at a member's ingress. */
static __always_inline int from_member(struct __sk_buff *skb, struct config *cfg)
{
	__u32 tag = skb->tc_index;

	if (is_index_tag(tag)) {
		if (is_reinjected(tag) && cfg->reinjections[reinjection_slot(tag)].ifindex == skb->ifindex)
			return TC_CONTINUE;
		skb->tc_index = 0; /* the tag is another switch's, from across a veth */
	}
	return from_port(skb, cfg);
}

/* reinject gives a control frame back to the bridge, at the interface where it came in. */
static __always_inline int reinject(struct __sk_buff *skb, const struct config *cfg, __u32 slot)
{
	__u32 ifindex;

	skb->mark = 0;
	skb->tc_index = INDEX_TAG_REINJECTED | slot;

	ifindex = cfg->reinjections[slot].ifindex;
	if (ifindex == cfg->bridge_ifindex)
		return TC_CONTINUE;
	return bpf_redirect(ifindex, BPF_F_INGRESS);
}

/* from_local takes a frame at the bridge device's egress, which the local stack or the daemon has sent. */
static __always_inline int from_local(struct __sk_buff *skb, struct config *cfg)
{
	const __u32 no_interface = 0;
	__u32 mark = skb->mark;
	int action;

	if (mark_kind(mark) == MARK_TO_LOCAL) {
		skb->mark = 0;
		return bpf_redirect(cfg->bridge_ifindex, BPF_F_INGRESS);
	}
	if (mark_kind(mark) == MARK_REINJECT)
		return reinject(skb, cfg, reinjection_slot(mark));

	action = from_port(skb, cfg);
	if (action == TC_ACT_SHOT) /* the sender would get an error for a drop, but gets none for this */
		return bpf_redirect(no_interface, 0);
	return action;
}

/* prune takes a frame that the bridge has flooded to a port, and drops it if the port is not to get it. */
static __always_inline int prune(struct __sk_buff *skb, struct config *cfg)
{
	__u32 tag = skb->tc_index;
	struct counters *c;
	struct flow *flow;
	int port;

	if (!is_index_tag(tag))
		return TC_CONTINUE;

	skb->tc_index = 0;
	port = port_of_ifindex(cfg, skb->ifindex);
	if (port < 0)
		return TC_CONTINUE;

	if (is_reinjected(tag)) {
		if (!has_port(cfg->reinjections[reinjection_slot(tag)].ports, port))
			return TC_ACT_SHOT;
	} else {
		flow = find_listeners(tc_frame(skb), cfg, vlan_id(tag));
		if (flow && (cfg->watching & WATCH_STREAMS))
			record_passed(&flow->verdict.stream, port);
		if (flow && !has_port(flow->verdict.ports, port))
			return TC_ACT_SHOT;
	}

	c = singleton(&counters);
	if (c)
		count_tx(c, port_index(port), skb->len + (skb->vlan_present ? VLAN_HLEN : 0));
	return TC_CONTINUE;
}

/* to_local takes a frame at the bridge device's ingress, on its way to the local stack or the daemon. */
static __always_inline int to_local(struct __sk_buff *skb, struct config *cfg)
{
	__u32 mark = skb->mark;

	if (mark_kind(mark) != MARK_PUNT)
		return prune(skb, cfg);

	skb->mark = ~cfg->ports[port_index(mark)].ifindex; /* UpMark in bridged.go, which that port's socket filters by */
	return punt(skb);
}
