/* Snooping on a Linux bridge whose own snooping is off, so that it floods what it
 * is given. All but the streams that can be filtered, and control messages, is left
 * to it. The bridge device is the box's port: what leaves there comes from the box. */
#pragma once

#include "tc.h"

#define GO_ON TC_ACT_UNSPEC

/* A mark says what to do with a frame that is sent to the bridge device. The low bits are its argument. */
#define MARK_KIND 0xfffff000
#define MARK_UP 0xd59d1000 /* give it to the daemon, as from this port */
#define MARK_TO_BOX 0xd59d2000 /* from the daemon: give it to the box */
#define MARK_REPLAY 0xd59d3000 /* from the daemon: give it to the bridge, with this ticket */

/* A stamp follows a frame through the bridge. It is kept in tc_index, since firewalls read and change the mark. */
#define STAMP_KIND 0xf000
#define STAMP_STREAM 0xd000 /* a stream, and its VLAN */
#define STAMP_TICKET 0xe000 /* a control message, and its ticket */

static __always_inline bool is_stamp(__u32 index)
{
	return index >= STAMP_STREAM && index <= (STAMP_TICKET | VID_MASK);
}

static __always_inline bool is_for_group(struct frame f)
{
	__u32 start;

	return load(f, 0, &start, 2) && start & 1;
}

/* from_port takes a frame before the bridge does. */
static __always_inline int from_port(struct __sk_buff *skb, struct config *cfg)
{
	struct counters *c;
	struct verdict *v;
	struct flow *flow;
	__u32 mark;
	int port;

	if (!is_for_group((struct frame){ skb, false }) || (port = ingress(cfg, skb->ifindex)) < 0)
		return GO_ON;
	c = only(&counters);
	flow = admit(skb, cfg, port);
	if (!c || !flow)
		return GO_ON;
	v = &flow->verdict;
	if (v->limited && past_storm_limit(&cfg->rules[port & 0xff])) /* in a loop */
		return TC_ACT_SHOT;
	if (v->for_box)
		return GO_ON;
	count_rx_tc(skb, cfg, c, v);
	if (v->class == CONTROL) {
		skb->mark = MARK_UP | port;
		return bpf_redirect(cfg->bridge, BPF_F_INGRESS);
	}
	if (v->class != STREAM) {
		mark = skb->mark;
		skb->mark = MARK_UP | port;
		bpf_clone_redirect(skb, cfg->bridge, BPF_F_INGRESS);
		skb->mark = mark;
		return GO_ON;
	}
	if (!cfg->prunes)
		return empty(v->ports) ? TC_ACT_SHOT : deliver(skb, cfg, c, flow);
	if (empty(v->ports) && !cfg->has_strangers)
		return TC_ACT_SHOT;
	skb->tc_index = STAMP_STREAM | v->vlan;
	return GO_ON;
}

static __always_inline int from_member(struct __sk_buff *skb, struct config *cfg)
{
	__u32 stamp = skb->tc_index;

	if (is_stamp(stamp)) {
		if ((stamp & STAMP_KIND) == STAMP_TICKET && cfg->tickets[stamp % TICKETS].ifindex == skb->ifindex)
			return GO_ON;
		skb->tc_index = 0; /* another switch's, from across a veth */
	}
	return from_port(skb, cfg);
}

static __always_inline int from_box(struct __sk_buff *skb, struct config *cfg)
{
	__u32 mark = skb->mark, ifindex;
	int action;

	if ((mark & MARK_KIND) == MARK_TO_BOX) {
		skb->mark = 0;
		return bpf_redirect(cfg->bridge, BPF_F_INGRESS);
	}
	if ((mark & MARK_KIND) == MARK_REPLAY) {
		skb->mark = 0;
		skb->tc_index = STAMP_TICKET | mark % TICKETS;
		ifindex = cfg->tickets[mark % TICKETS].ifindex;
		return ifindex == cfg->bridge ? GO_ON : bpf_redirect(ifindex, BPF_F_INGRESS);
	}
	action = from_port(skb, cfg);
	/* A drop here would be an error to the sender, which a redirect to nowhere is not. */
	return action == TC_ACT_SHOT ? bpf_redirect(0, 0) : action;
}

/* prune takes a frame that the bridge has flooded to a port. */
static __always_inline int prune(struct __sk_buff *skb, struct config *cfg)
{
	__u32 stamp = skb->tc_index;
	struct counters *c;
	struct flow *flow;
	int port;

	if (!is_stamp(stamp))
		return GO_ON;
	skb->tc_index = 0;
	port = ingress(cfg, skb->ifindex);
	if (port < 0)
		return GO_ON;
	if ((stamp & STAMP_KIND) == STAMP_TICKET) {
		if (!has(cfg->tickets[stamp % TICKETS].ports, port))
			return TC_ACT_SHOT;
	} else {
		flow = find_listeners((struct frame){ skb, false }, cfg, stamp & VID_MASK);
		if (flow && cfg->watching & WATCH_STREAMS)
			note_passed(&flow->verdict.stream, port);
		if (flow && !has(flow->verdict.ports, port))
			return TC_ACT_SHOT;
	}
	c = only(&counters);
	if (c)
		count_tx(c, port & 0xff, skb->len + (skb->vlan_present ? TAG_LEN : 0));
	return GO_ON;
}

static __always_inline int to_box(struct __sk_buff *skb, struct config *cfg)
{
	__u32 mark = skb->mark;

	if ((mark & MARK_KIND) != MARK_UP)
		return prune(skb, cfg);
	skb->mark = ~cfg->ports[mark & 0xff].ifindex; /* which that port's socket listens for */
	return hand_up(skb);
}
