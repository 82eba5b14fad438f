/* The counters of ports. */
#pragma once

#include "headers.h"

/* Every reason that count_rx meets is below 8, and a mask is a bound that every verifier sees. */
#define INGRESS_DROP_MASK 7

/* received_len returns the length of a frame as it came in, with its outer tag. */
static __always_inline __u32 received_len(const struct verdict *v)
{
	return v->len + (v->tpid ? VLAN_HLEN : 0);
}

/* sent_len returns the length of a frame that leaves with or without an outer tag. */
static __always_inline __u32 sent_len(const struct verdict *v, bool tagged)
{
	return v->len + (tagged ? VLAN_HLEN : 0);
}

static __always_inline void count_rx(struct config *cfg, struct counters *c, struct verdict *v)
{
	struct port_counters *in = &c->ports[port_index(v->port)];
	__u64 drop = v->drop;

	in->rx_frames++;
	in->rx_bytes += received_len(v);
	in->not_learned += v->not_learned;

	if (drop == DROP_ISOLATED)
		__sync_fetch_and_add(&cfg->rules[port_index(v->port)].isolated_drops, 1);
	else if (drop)
		in->drops[drop & INGRESS_DROP_MASK]++;
}

static __always_inline void count_tx(struct counters *c, __u32 port, __u32 len)
{
	c->ports[port].tx_frames++;
	c->ports[port].tx_bytes += len;
}

/* count_copies counts a frame for each port of a set. */
__noinline int count_copies(struct port_set *set, __u32 len)
{
	struct counters *c = singleton(&counters);

	if (!set || !c)
		return 0;

	FOR_EACH_PORT(port, set->words)
		count_tx(c, port, len);
	return 0;
}
