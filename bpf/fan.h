/* bpf_clone_redirect copies a frame's head for each clone, and tc's mirred does not. So a
 * busy set of many ports gets a fan: a filter with a mirred action for each port, on a device
 * of the daemon's. One clone goes there, and its result tells whether the filter took it.
 * If not, as when the daemon has just died, the program makes the clones itself. */
#pragma once

#include "count.h"

#define FAN_MIN_PORTS 4
#define FAN_MAX_PORTS 32 /* a filter's actions */
#define FAN_BUSY 500 /* frames in a second */

/* A clone's way to a fan. */
struct fan_trip {
	__u64 ports[WORDS];
	__u32 slot;
};

static __always_inline __u32 fan_slot(const __u64 *ports)
{
	__u64 sum = 0;

	EACH_WORD(w) sum = (sum ^ sum >> 32 ^ ports[w]) * 0x9e3779b97f4a7c15;
	return sum >> (64 - FAN_BITS);
}

/* count_fan_frame reports whether this frame makes it busy. It stops there, since all CPUs share the count. */
static __always_inline bool count_fan_frame(struct fan *fan)
{
	return fan->frames < FAN_BUSY && ++fan->frames == FAN_BUSY;
}

/* find_fan returns the ID of a fan to some of a set's ports, or 0. It asks for one that is missed. */
__noinline int find_fan(struct port_set *set, struct fan_trip *trip)
{
	struct config *cfg = only(&config);
	__u64 count = 0, others = 0;
	struct fan *fan;
	__u32 id;

	if (!set || !trip || !cfg)
		return 0;
	EACH_WORD(w) count += ones(set->words[w]);
	if (count < FAN_MIN_PORTS)
		return 0;
	trip->slot = fan_slot(set->words);
	fan = &cfg->fans[trip->slot];
	id = *(volatile __u32 *)&fan->id;
	fence(); /* the rest changes only while no filter has that ID */
	if (!id || fan->generation != cfg->generation) {
		struct fan_request request = { .set.generation = cfg->generation, .slot = trip->slot };

		EACH_WORD(w) request.set.ports[w] = set->words[w];
		if (count_fan_frame(fan))
			bpf_ringbuf_output(&fans_wanted, &request, sizeof(request), 0);
		return 0;
	}
	EACH_WORD(w) trip->ports[w] = fan->ports[w];
	EACH_WORD(w) others |= trip->ports[w] & ~set->words[w];
	return others ? 0 : id;
}

/* count_trip counts a fan's copies, and takes its ports out of the set. */
__noinline int count_trip(struct port_set *set, struct fan_trip *trip, __u32 len)
{
	struct config *cfg = only(&config);
	struct counters *c = only(&counters);

	if (!set || !trip || !cfg || !c)
		return 0;
	count_fan_frame(&cfg->fans[trip->slot % (1 << FAN_BITS)]);
	EACH_WORD(w) set->words[w] &= ~trip->ports[w];
	EACH_PORT(port, trip->ports) count_tx(c, port, len);
	return 0;
}

/* fan_out sends a frame through the fans that there are for a set, and leaves in it the ports that are still to be served. */
static __always_inline void fan_out(struct __sk_buff *skb, const struct config *cfg, struct port_set *set, __u32 len)
{
	struct fan_trip trip = {};

	_Pragma("nounroll") for (int i = 0; i < MAX_PORTS / FAN_MAX_PORTS; i++)
	{
		__u32 id = find_fan(set, &trip);

		if (!id)
			return;
		skb->cb[0] = id; /* unlike a mark, it means nothing to a port's own filters */
		if (bpf_clone_redirect(skb, cfg->fan_device, 0))
			return;
		count_trip(set, &trip, len);
	}
}
