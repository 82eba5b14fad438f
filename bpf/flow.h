/* A cache of verdicts on each CPU. A decision takes up to three hash lookups
 * and the clock, all calls into the kernel. A hit in the cache takes none. */
#pragma once

#include "borrow.h"
#include "decide.h"

/* The slot for the verdict on a frame that is not cached. */
#define UNCACHED FLOW_SLOTS

/* A verdict lasts this long at most, so that learning and ageing see the flow. */
#define FLOW_TICKS 16

/* Where the parts of a key go in its words. */
#define KEY_TYPE_SHIFT 32
#define KEY_HOOK_SHIFT 48
#define KEY_PORT_SHIFT 56
#define KEY_TPID_SHIFT 16

#define VALIDITY_PERIOD_SHIFT 32

/* flow_slot hashes a key. It is given KEY_LINK_TAIL without the port, whose lookup may still be under way. */
static __always_inline __u32 flow_slot(const __u64 *key, __u64 link_tail)
{
	const int stagger = 7; /* so that equal bytes of the two MACs do not cancel out */
	const __u64 *addresses = &key[KEY_ADDRESSES];
	__u64 sum = key[KEY_LINK_HEAD] ^ (link_tail << stagger) ^ key[KEY_VLAN_TAG];

	sum ^= addresses[0] ^ addresses[1] ^ addresses[3];
	return hash_step(sum, 0) >> (WORD_BITS - FLOW_BITS);
}

/* read_flow_key collects all that decide() reads of a TCP or UDP frame, and returns
 * the slot for it. Other frames may be control messages, and are not cached. */
static __always_inline __u32 read_flow_key(struct frame f, __u64 port, __u64 tag, __u64 *key)
{
	struct ethhdr *eth = frame_start(f);
	void *end = frame_end(f);
	void *payload = eth + 1;
	__u64 link_tail;
	__u8 protocol;
	__be16 type;

	if (payload + sizeof(struct iphdr) > end)
		return UNCACHED;

	type = *as16(&eth->h_proto);
	if (f.at_xdp && is_tpid(type)) {
		struct vlan_hdr *vlan = payload;

		tag = *as32(&eth->h_proto); /* the TPID and the TCI */
		type = vlan->inner_type;
		payload = vlan + 1;
	}

	key[KEY_LINK_HEAD] = *as64(eth->h_dest);
	link_tail = *as32(&eth->h_source[sizeof(raw64) - ETH_ALEN]);
	link_tail |= (__u64)type << KEY_TYPE_SHIFT | (__u64)f.at_xdp << KEY_HOOK_SHIFT;
	key[KEY_LINK_TAIL] = link_tail | port << KEY_PORT_SHIFT;
	key[KEY_VLAN_TAG] = tag;

	if (type == bpf_htons(ETH_P_IP) && payload + sizeof(struct iphdr) <= end) {
		struct iphdr *ip = payload;

		protocol = ip->protocol;
		if (is_group_mac(key[KEY_LINK_HEAD])) {
			__u64 addresses = *as64(&ip->saddr); /* and daddr */

			/* Without the barriers clang shares this store with IPv6's, through an address that stalls the CPU. */
			barrier_var(addresses);
			key[KEY_ADDRESSES] = addresses;
			barrier_var(protocol);
		}
	} else if (type == bpf_htons(ETH_P_IPV6) && payload + sizeof(struct ipv6hdr) <= end) {
		struct ipv6hdr *ip = payload;
		const raw64 *addresses = as64(&ip->saddr); /* and daddr */

		protocol = ip->nexthdr;
		if (is_group_mac(key[KEY_LINK_HEAD])) {
			UNROLLED for (int i = 0; i < KEY_WORDS - KEY_ADDRESSES; i++)
				key[KEY_ADDRESSES + i] = addresses[i];
		}
	} else {
		return UNCACHED;
	}

	if (protocol != IPPROTO_UDP && protocol != IPPROTO_TCP)
		return UNCACHED;
	return flow_slot(key, link_tail);
}

/* current_validity returns the flow.validity that a verdict must have to be used. */
static __always_inline __u64 current_validity(const struct config *cfg, const __u64 *key)
{
	const __u32 *version = is_group_mac(key[KEY_LINK_HEAD]) ? &cfg->multicast_version : &cfg->unicast_version;
	__u64 period = bpf_jiffies64() / FLOW_TICKS;

	return period << VALIDITY_PERIOD_SHIFT | READ_ONCE(*version);
}

/* claim_flow returns the cache entry for a frame, and sets whether it is a hit. After a miss its verdict is blank. */
static __always_inline struct flow *claim_flow(struct frame f, struct config *cfg, __u32 port, __u64 tag, bool *hit)
{
	__u64 key[KEY_WORDS] = {};
	__u32 slot = read_flow_key(f, port, tag, key);
	__u64 validity = current_validity(cfg, key);
	struct flow *flow = BORROW(flows, slot, FLOW_ENTRIES);
	__u64 differs = slot & UNCACHED;

	if (!flow)
		return NULL;

	differs |= flow->validity ^ validity;
	UNROLLED for (int i = 0; i < KEY_WORDS; i++)
		differs |= flow->key[i] ^ key[i];
	*hit = !differs;
	if (*hit)
		return flow;

	UNROLLED for (int i = 0; i < KEY_WORDS; i++)
		flow->key[i] = key[i];
	flow->validity = slot & UNCACHED ? 0 : validity; /* a spare entry serves both kinds of frame */
	flow->devmap = 0;
	flow->devmap_requested = false;
	flow->verdict = (struct verdict){ .port = port };

	memory_fence(); /* the tables that are read next must be no older than the validity */
	return flow;
}

/* summarise_ports must follow every change of a flow's ports. */
static __always_inline void summarise_ports(struct flow *flow)
{
	const __u64 *ports = flow->verdict.ports;
	__u64 others = 0;

	flow->first_port = lowest_port(ports);
	FOR_EACH_WORD(w)
		others |= ports[w] & ~port_bit(flow->first_port, w);
	flow->has_more_ports = others != 0;
	flow->replicator_device = 0;
}

/* find_flow returns the verdict on a frame of len bytes. At tc the caller gives the outer tag.
 * The caller must GIVE_BACK the flow. */
static __always_inline struct flow *find_flow(struct frame f, struct config *cfg, __u32 port, __u16 tpid, __u16 tci, __u32 len)
{
	bool hit;
	struct flow *flow = claim_flow(f, cfg, port, (__u32)tpid << KEY_TPID_SHIFT | tci, &hit);

	if (!flow)
		return NULL;

	if (!hit) {
		flow->verdict.tpid = tpid;
		flow->verdict.tci = tci;
		decide(f, cfg, &flow->verdict);
		if (cfg->bridge_mode)
			defer_to_bridge(cfg, &flow->verdict);
		summarise_ports(flow);
	}

	flow->verdict.len = f.at_xdp && flow->verdict.tpid ? len - VLAN_HLEN : len;
	return flow;
}

/* exceeds_min_mtu reports whether a frame of len bytes, without its outer tag, may be too big for some port. */
static __always_inline bool exceeds_min_mtu(const struct config *cfg, __u32 len)
{
	return len > cfg->min_mtu + ETH_HLEN;
}

/* narrow_to_mtus applies the ports' MTUs. The verdict then holds for this frame alone. */
static __always_inline void narrow_to_mtus(struct flow *flow, __u32 len)
{
	flow->validity = 0;
	apply_mtus(&flow->verdict, len);
	summarise_ports(flow);
}
