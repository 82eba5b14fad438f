/* Early joins. Waking the daemon takes far longer than reading a report, so a port that may
 * join anything gets its streams from the moment that the report passes here. The report goes
 * on to the daemon with a receipt, and once the table has its verdict the daemon ends them.
 * This is the side that forwards by them; report.h makes them. */
#pragma once

#include "portset.h"

/* joined_early returns 1 if one of a port's reports has joined a stream. */
__noinline int joined_early(__u32 report, __u32 port, struct stream_key *s)
{
	const struct config *cfg = only(&config);
	const struct early *early;
	const struct joins *joins;

	if (!cfg || !s)
		return 0;
	early = &cfg->early[report % EARLY_REPORTS];
	joins = &early->joins[port & 0xff];
	if (bpf_ktime_get_coarse_ns() >= early->until[port & 0xff])
		return 0;
	_Pragma("nounroll") for (int i = 0; i < EARLY_JOINS && i < joins->count; i++)
	{
		const struct stream_key *join = &joins->streams[i];
		__u32 group = (join->family ^ s->family) | (join->key.vlan ^ s->key.vlan), source = 0;

		_Pragma("unroll") for (int w = 0; w < 4; w++)
		{
			group |= join->key.group[w] ^ s->key.group[w];
			source |= join->key.source[w] ^ s->key.source[w];
		}
		if (!group && !(join->key.has_source && source))
			return 1;
	}
	return 0;
}

/* add_joiners is find_early for one report of each port. */
__noinline int add_joiners(__u32 report, struct stream_key *s, struct port_set *set)
{
	const struct config *cfg = only(&config);

	if (!cfg || !s || !set)
		return 0;
	EACH_PORT(port, cfg->early[report % EARLY_REPORTS].ports)
	{
		set->words[w_] |= (__u64)(joined_early(report, port, s) & 1) << (port & 63);
	}
	return 0;
}

/* find_early adds to a set the ports that have an early join of a stream. */
static __always_inline void find_early(struct stream_key *s, struct port_set *set)
{
	_Pragma("nounroll") for (int report = 0; report < EARLY_REPORTS; report++) add_joiners(report, s, set);
}
