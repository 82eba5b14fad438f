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
