/* A cache of verdicts on each CPU. A decision takes up to three hash lookups
 * and the clock, all calls into the kernel; a hit here takes none. */
#pragma once

#include "decide.h"

#define UNCACHED (1 << FLOW_BITS)
/* A verdict lasts 16 ticks at most, so that learning and ageing see the flow. */
#define FLOW_TICKS_SHIFT 4

/* ingress returns the port of an interface, or -1. */
static __always_inline int ingress(const struct config *cfg, __u32 ifindex)
{
	__u32 hint = cfg->hints[ifindex % PORT_HINTS], *port;

	if (cfg->ports[hint].ifindex == ifindex)
		return hint;
	port = bpf_map_lookup_elem(&port_of, &ifindex);
	return port ? *port & 0xff : -1;
}

/* flow_key collects all that decide reads of a TCP or UDP frame, and returns
 * the slot for it. Other frames may be control messages, and are not cached. */
static __always_inline __u32 flow_key(struct frame f, __u64 port, __u64 tag, __u64 *key)
{
	struct xdp_md *xdp = f.ctx;
	struct __sk_buff *skb = f.ctx;
	void *data = (void *)(long)(f.xdp ? xdp->data : skb->data);
	void *end = (void *)(long)(f.xdp ? xdp->data_end : skb->data_end);
	void *ip = data + ETH_HLEN;
	__u64 rest, sum;
	__u8 protocol;
	__u16 type;

	if (ip + 20 > end)
		return UNCACHED;
	type = *(__u16 *)(data + 12);
	if (f.xdp && is_tpid(type)) {
		tag = *(__u32 *)(data + 12);
		type = *(__u16 *)(data + 16);
		ip += TAG_LEN;
	}
	key[0] = *(__u64 *)data;
	rest = *(__u32 *)(data + 8) | (__u64)type << 32 | (__u64)f.xdp << 48;
	key[1] = rest | port << 56;
	key[2] = tag;
	if (type == bpf_htons(ETH_P_IP) && ip + 20 <= end) {
		protocol = *(__u8 *)(ip + 9);
		if (key[0] & 1) {
			__u64 addresses = *(__u64 *)(ip + 12);

			barrier_var(addresses); /* or clang shares this store with IPv6's, through an address that stalls the CPU */
			key[3] = addresses;
			barrier_var(protocol);
		}
	} else if (type == bpf_htons(ETH_P_IPV6) && ip + 40 <= end) {
		protocol = *(__u8 *)(ip + 6);
		if (key[0] & 1)
			_Pragma("unroll") for (int i = 0; i < 4; i++) key[3 + i] = ((__u64 *)(ip + 8))[i];
	} else {
		return UNCACHED;
	}
	if (protocol != IPPROTO_UDP && protocol != IPPROTO_TCP)
		return UNCACHED;
	sum = key[0] ^ rest << 7 ^ key[2] ^ key[3] ^ key[4] ^ key[6]; /* without the port, whose lookup may still be under way */
	return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15 >> (64 - FLOW_BITS);
}

/* summarise must follow every change of a flow's ports. */
static __always_inline void summarise(struct flow *flow)
{
	const __u64 *ports = flow->verdict.ports;
	__u64 rest = 0;

	flow->first = first_port(ports);
	EACH_WORD(i) rest |= ports[i] & ~bit(flow->first, i);
	flow->several = !!rest;
	flow->fan_device = 0;
}

/* recall returns the slot of a frame's flow. If that was of another flow or out of date, it is emptied for this one. */
static __always_inline struct flow *recall(struct frame f, struct config *cfg, __u32 port, __u64 tag, bool *known)
{
	__u64 key[FLOW_KEY_WORDS] = {};
	__u32 slot = flow_key(f, port, tag, key);
	volatile __u32 *version = key[0] & 1 ? &cfg->version : &cfg->unicast_version;
	__u64 stamp = bpf_jiffies64() >> FLOW_TICKS_SHIFT << 32 | *version;
	struct flow *flow = bpf_map_lookup_elem(&flows, &slot);
	__u64 differs = slot & UNCACHED;

	if (!flow)
		return NULL;
	differs |= flow->stamp ^ stamp;
	_Pragma("unroll") for (int i = 0; i < FLOW_KEY_WORDS; i++) differs |= flow->key[i] ^ key[i];
	*known = !differs;
	if (differs) {
		_Pragma("unroll") for (int i = 0; i < FLOW_KEY_WORDS; i++) flow->key[i] = key[i];
		flow->stamp = stamp;
		flow->devmap = 0;
		flow->asked = false;
		flow->verdict = (struct verdict){ .port = port };
		fence(); /* the tables must be no older than the stamp */
	}
	return flow;
}

/* find_flow returns the verdict on a frame. At tc the caller gives the outer tag. */
static __always_inline struct flow *find_flow(struct frame f, struct config *cfg, __u32 port, __u16 tpid, __u16 tci, __u32 len)
{
	bool known;
	struct flow *flow = recall(f, cfg, port, (__u32)tpid << 16 | tci, &known);

	if (!flow)
		return NULL;
	if (!known) {
		flow->verdict.tpid = tpid;
		flow->verdict.tci = tci;
		decide(f, cfg, &flow->verdict);
		if (cfg->bridged)
			defer_to_bridge(cfg, &flow->verdict);
		summarise(flow);
	}
	flow->verdict.len = f.xdp && flow->verdict.tpid ? len - TAG_LEN : len;
	return flow;
}

/* find_listeners is find_flow for a frame on its way out. Only the verdict's ports count. */
static __always_inline struct flow *find_listeners(struct frame f, struct config *cfg, __u32 vid)
{
	const __u64 outbound = 1ULL << 32; /* which no tag has */
	bool known;
	struct flow *flow = recall(f, cfg, 0, outbound | vid, &known);

	if (flow && !known)
		decide_listeners(f, cfg, &flow->verdict, vid);
	return flow;
}

/* fit_flow narrows a verdict for this frame alone. */
static __always_inline void fit_flow(struct flow *flow, __u32 len)
{
	flow->stamp = 0;
	fit(&flow->verdict, len);
	summarise(flow);
}
