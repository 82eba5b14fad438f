/* Dropping the copies of a stream that a Linux bridge sends to ports which do not want them.
 * This runs for every copy, so each CPU caches the wanting ports of the UDP streams that it sees. */
#pragma once

#include "wire.h"

#define ADDRESS_PAIR_WORDS (KEY_WORDS - KEY_ADDRESSES)

/* The parts of listeners.validity. Its low bits are the VLAN. */
#define VALIDITY_IPV4 (1 << 16)
#define VALIDITY_IPV6 (1 << 17)
#define VALIDITY_VERSION_SHIFT 32

/* read_udp_stream reads the addresses of a UDP packet to a group, and returns VALIDITY_IPV4 or VALIDITY_IPV6.
 * For any other frame it returns 0. */
static __always_inline __u64 read_udp_stream(struct frame f, __u64 *addresses)
{
	struct ethhdr *eth = frame_start(f);
	struct ipv6hdr *ip6 = (void *)(eth + 1);
	struct iphdr *ip = (void *)(eth + 1);
	void *end = frame_end(f);
	__be16 type;

	if ((void *)(ip + 1) > end || *as32(eth->h_dest) == (__u32)MAC_BROADCAST)
		return 0;

	type = *as16(&eth->h_proto);
	if (type == bpf_htons(ETH_P_IP)) {
		addresses[0] = *as64(&ip->saddr); /* and daddr */
		return ip->protocol == IPPROTO_UDP && is_ipv4_multicast(ip->daddr) ? VALIDITY_IPV4 : 0;
	}
	if (type != bpf_htons(ETH_P_IPV6) || (void *)(ip6 + 1) > end)
		return 0;

	UNROLLED for (int i = 0; i < ADDRESS_PAIR_WORDS; i++)
		addresses[i] = as64(&ip6->saddr)[i]; /* and daddr */
	return ip6->nexthdr == IPPROTO_UDP && is_ipv6_multicast(&ip6->daddr) ? VALIDITY_IPV6 : 0;
}

/* decide_listeners fills in the ports that may get a frame, wherever it came in. Nothing is known of a port that is not active. */
static __always_inline void decide_listeners(struct frame f, const struct config *cfg, __u32 vid, struct listeners *l)
{
	struct verdict v = { .stream.key.vlan = vid };

	FOR_EACH_WORD(w)
		v.ports[w] = ~0ULL;

	l->filtered = classify_wire(f, &v.stream) == STREAM && !always_floods(cfg, &v.stream);
	if (l->filtered)
		keep_listeners(cfg, &cfg->vlans[vlan_id(vid)], &v);

	FOR_EACH_WORD(w)
		l->ports[w] = v.ports[w] | ~cfg->active[w];
}

/* find_listeners takes what read_udp_stream has returned, and the addresses that it has read.
 * The caller must GIVE_BACK the result. */
static __always_inline struct listeners *find_listeners(struct frame f, const struct config *cfg, __u32 vid, __u64 udp_family,
							const __u64 *addresses)
{
	__u64 validity = (__u64)READ_ONCE(cfg->multicast_version) << VALIDITY_VERSION_SHIFT | udp_family | vid;
	__u64 hash = hash_step(addresses[0] ^ addresses[1] ^ addresses[3] ^ vid, 0);
	__u32 slot = udp_family ? hash >> (WORD_BITS - FLOW_BITS) : UNCACHED;
	struct listeners *l = BORROW(listeners, slot, FLOW_ENTRIES);
	__u64 differs = slot & UNCACHED;

	if (!l)
		return NULL;

	differs |= l->validity ^ validity;
	UNROLLED for (int i = 0; i < ADDRESS_PAIR_WORDS; i++)
		differs |= l->addresses[i] ^ addresses[i];
	if (!differs)
		return l;

	UNROLLED for (int i = 0; i < ADDRESS_PAIR_WORDS; i++)
		l->addresses[i] = addresses[i];
	l->validity = validity;

	memory_fence(); /* the tables that are read next must be no older than the validity */
	decide_listeners(f, cfg, vid, l);
	return l;
}

/* trim drops a stream's frame if the port is known not to want it, and counts the frame either way. */
static __always_inline int trim(struct __sk_buff *skb, const struct config *cfg, __u32 port, const struct listeners *l)
{
	struct counters *c = singleton(&counters);

	if (!c || !l->filtered)
		return TC_CONTINUE;

	port = port_index(port);
	if (!has_port(l->ports, port) && !is_orphaned(cfg, bpf_ktime_get_coarse_ns())) {
		c->ports[port].trimmed++;
		return TC_ACT_SHOT;
	}

	count_tx(c, port, skb->len + (skb->vlan_present ? VLAN_HLEN : 0));
	return TC_CONTINUE;
}
