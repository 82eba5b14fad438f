/* The counters of ports. */
#pragma once

#include "decide.h"

static __always_inline __u32 tag_len(const struct verdict *v)
{
	return v->tpid ? TAG_LEN : 0;
}

static __always_inline void count_rx(struct config *cfg, struct counters *c, struct verdict *v)
{
	struct port_counters *in = &c->ports[v->port & 0xff];
	__u64 drop = v->drop;

	in->rx_frames++;
	in->rx_bytes += v->len + tag_len(v);
	in->not_learned += v->not_learned;
	if (drop == DROP_ISOLATED)
		__sync_fetch_and_add(&cfg->rules[v->port & 0xff].isolated_drops, 1);
	else if (drop) /* a verdict's other reasons are below 8, and a mask is a bound that every verifier sees */
		in->drops[drop & 7]++;
}

static __always_inline void count_tx(struct counters *c, __u32 port, __u32 len)
{
	c->ports[port].tx_frames++;
	c->ports[port].tx_bytes += len;
}

/* count_set spares a frame the counters of each of its ports. tally.go credits them later. */
static __always_inline void count_set(__u32 page, __u32 slot, __u32 len)
{
	struct set_counters *c = bpf_map_lookup_elem(&set_counters, &page);

	if (!c)
		return;
	barrier_var(slot);
	c->sets[slot % FAN_SLOTS].frames++;
	c->sets[slot % FAN_SLOTS].bytes += len;
}

static __always_inline void count_fan(__u32 slot, __u32 len)
{
	count_set(0, slot, len);
}

static __always_inline void count_devmap(__u32 slot, __u32 len)
{
	count_set(1 + slot / FAN_SLOTS, slot, len);
}
