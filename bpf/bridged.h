/* Snooping on a Linux bridge, which goes on as its owner has set it.
 *
 * On the way in, the programs listen to control frames (hear.h). Only in FORWARD mode do they take streams from the bridge.
 * On the way out, they drop the streams that a port does not want (trim.h), and hold some control frames. */
#pragma once

#include "hear.h"
#include "trim.h"

/* is_flooded_stream reports whether a frame is of a stream that snoopd never filters, such as mDNS. */
static __always_inline bool is_flooded_stream(const struct config *cfg, const struct verdict *v)
{
	return v->class == STREAM && !v->filtered && !(v->tpid && tag_is_foreign(cfg, v));
}

/* carry_out_on_bridge returns the tc action for a frame's verdict. */
static __always_inline int carry_out_on_bridge(struct __sk_buff *skb, struct config *cfg, struct flow *flow, __u32 port)
{
	struct counters *c = singleton(&counters);
	struct verdict *v = &flow->verdict;
	bool takes;

	if (!c)
		return TC_CONTINUE;

	if (v->limited && exceeds_storm_limit(&cfg->rules[port_index(port)])) /* the port is in a loop */
		return TC_ACT_SHOT;
	if (v->for_kernel) {
		if (cfg->watching && is_flooded_stream(cfg, v))
			watch_tc(skb, cfg, v);
		return TC_CONTINUE;
	}

	count_rx_tc(skb, cfg, c, v);
	takes = cfg->bridge_mode == FORWARD && !(cfg->has_via_bridge && has_port(cfg->via_bridge, port));
	if (v->class != STREAM)
		return hear_arrival(skb, cfg, v, takes);
	if (!takes)
		return TC_CONTINUE;
	return is_empty(v->ports) ? TC_ACT_SHOT : deliver(skb, cfg, c, flow);
}

/* from_port takes a frame before the bridge does, from a member or from the local stack. */
static __always_inline int from_port(struct __sk_buff *skb, struct config *cfg, __u32 port)
{
	struct flow *flow = find_flow_tc(skb, cfg, port);
	int action;

	if (!flow)
		return TC_CONTINUE;

	action = carry_out_on_bridge(skb, cfg, flow, port);
	GIVE_BACK(flow);
	return action;
}

/* from_member takes a frame at a member's ingress. */
static __always_inline int from_member(struct __sk_buff *skb, struct config *cfg)
{
	int port;

	if (!is_multicast_frame(tc_frame(skb)))
		return TC_CONTINUE;
	if (cfg->bridge_mode == WATCH)
		return listen(tc_frame(skb), cfg, true);

	port = port_in_switch(cfg, &tc_devices, skb->ifindex);
	return port < 0 ? TC_CONTINUE : from_port(skb, cfg, port);
}

/* from_local takes a frame at the bridge device's egress, which the local stack or the daemon has sent. */
static __always_inline int from_local(struct __sk_buff *skb, struct config *cfg)
{
	const __u32 no_interface = 0;
	int action;
	int port;

	if (!is_multicast_frame(tc_frame(skb)))
		return TC_CONTINUE;
	if (cfg->bridge_mode == WATCH)
		return listen(tc_frame(skb), cfg, true);

	port = port_of_ifindex(cfg, skb->ifindex);
	if (port < 0)
		return TC_CONTINUE;

	if (is_from_daemon(skb, cfg, port)) {
		skb->tc_index = INDEX_FROM_DAEMON;
		return bpf_redirect(cfg->bridge_ifindex, BPF_F_INGRESS);
	}

	action = from_port(skb, cfg, port);
	if (action == TC_ACT_SHOT) /* the sender would get an error for a drop, but gets none for this */
		return bpf_redirect(no_interface, 0);
	return action;
}

/* bridge_carried reports whether the bridge has carried a stream's frame, and not the ingress program. */
static __always_inline bool bridge_carried(const struct config *cfg, const struct __sk_buff *skb)
{
	if (cfg->bridge_mode == PRUNE)
		return true;
	return cfg->has_via_bridge && !is_bridge_device(cfg, skb) && origin_is_in(cfg, skb, cfg->via_bridge);
}

/* to_port takes a frame on its way out of the bridge, to a member or to the local stack. */
static __always_inline int to_port(struct __sk_buff *skb, struct config *cfg)
{
	__u64 addresses[ADDRESS_PAIR_WORDS] = {};
	struct frame f = tc_frame(skb);
	struct listeners *l;
	__u64 udp_family;
	int action;
	int port;
	int vid;

	if (!is_multicast_frame(f) && !cfg->converts_to_unicast)
		return TC_CONTINUE;

	udp_family = read_udp_stream(f, addresses);
	if (udp_family && !bridge_carried(cfg, skb))
		return TC_CONTINUE;

	port = port_of_ifindex(cfg, skb->ifindex);
	if (port < 0)
		return TC_CONTINUE;

	vid = wire_vlan(cfg, skb, port);
	if (vid < 0)
		return TC_CONTINUE;

	if (!udp_family) {
		struct stream_key stream = {};
		enum class class = classify_wire(f, &stream);

		if (class >= CONTROL)
			return hear_departure(skb, cfg, port, vid, class, &stream);
		if (class != STREAM || !bridge_carried(cfg, skb))
			return TC_CONTINUE;
	}

	l = find_listeners(f, cfg, vid, udp_family, addresses);
	if (!l)
		return TC_CONTINUE;

	action = trim(skb, cfg, port, l);
	GIVE_BACK(l);
	return action;
}

/* to_local takes a frame at the bridge device's ingress, on its way to the local stack. */
static __always_inline int to_local(struct __sk_buff *skb, struct config *cfg)
{
	if (cfg->bridge_mode == WATCH)
		return listen(tc_frame(skb), cfg, false);

	if (skb->tc_index == INDEX_FROM_DAEMON) {
		skb->tc_index = 0;
		return TC_CONTINUE;
	}
	return to_port(skb, cfg);
}
