/* Seeing what a Linux bridge does with streams, from a packet socket that is open only while somebody looks.
 * Such a socket sees a frame arrive before any filter does, and sees it leave after the port's filters and qdisc. */
#pragma once

#include <linux/if_packet.h>

#include "wire.h"

/* is_arriving reports whether a frame at a packet socket is on its way into the bridge. */
static __always_inline bool is_arriving(const struct config *cfg, const struct __sk_buff *skb)
{
	return (skb->pkt_type == PACKET_OUTGOING) == is_bridge_device(cfg, skb);
}

/* record_passed records that a stream has left by a port. The key has no VLAN, since a frame's tag differs between ports. */
static __always_inline void record_passed(struct stream_key stream, __u32 port)
{
	struct port_set initial = {};
	struct port_set *set;

	stream.key.vlan = 0;
	set = bpf_map_lookup_elem(&passed, &stream);
	if (!set) {
		bpf_map_update_elem(&passed, &stream, &initial, BPF_NOEXIST);
		set = bpf_map_lookup_elem(&passed, &stream);
	}
	if (!set)
		return;

	FOR_EACH_WORD(w)
		__sync_fetch_and_or(&set->words[w], port_bit(port, w));
}

/* see_stream fills in a verdict with what is known of a frame, and reports whether that is a stream on one of the ports. */
static __always_inline bool see_stream(struct frame f, const struct config *cfg, struct verdict *v)
{
	struct __sk_buff *skb = f.ctx;
	int port = port_of_ifindex(cfg, skb->ifindex);

	if (port < 0 || classify_wire(f, &v->stream) != STREAM)
		return false;

	v->class = STREAM;
	v->port = port;
	v->len = skb->len;
	if (skb->vlan_present) {
		v->tpid = bpf_ntohs((__be16)skb->vlan_proto);
		v->tci = skb->vlan_tci;
	}
	v->stream.key.vlan = assign_vlan(cfg, v);
	return true;
}

/* look records where a stream leaves. In WATCH mode it also counts the stream, as the ingress program does in the others. */
static __always_inline void look(struct frame f, const struct config *cfg)
{
	struct __sk_buff *skb = f.ctx;
	struct verdict v = {};

	if (!(cfg->watching & WATCH_STREAMS) || !see_stream(f, cfg, &v))
		return;

	if (!is_arriving(cfg, skb))
		record_passed(v.stream, v.port);
	else if (cfg->bridge_mode == WATCH)
		count_stream(&v, wire_packets(skb), wire_len(f) - ETH_HLEN);
}

/* capture_stream captures a stream's frame wherever it arrives or leaves. */
static __always_inline void capture_stream(struct frame f, struct config *cfg)
{
	struct verdict v = {};

	if ((cfg->watching & WATCH_CAPTURE) && see_stream(f, cfg, &v) && is_captured(&v))
		capture(f, cfg, &v, !is_arriving(cfg, f.ctx));
}
