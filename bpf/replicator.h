/* Mirred replicators. bpf_clone_redirect copies a frame's head for each clone, and tc's mirred does not.
 * So a busy set of many ports gets a replicator: a tc filter with a mirred action for each port, on a
 * device of its own. Where there is none, the program makes the clones itself. replicator.go makes them. */
#pragma once

#include "count.h"

#define REPLICATOR_MIN_PORTS 4
#define REPLICATOR_MAX_PORTS 32 /* the most actions that a tc filter can have */
#define REPLICATOR_BUSY_FRAMES 500 /* in a second */

static __always_inline __u32 replicator_slot(const __u64 *ports)
{
	__u64 hash = 0;

	FOR_EACH_WORD(w)
		hash = hash_step(hash, ports[w]);
	return hash >> (WORD_BITS - REPLICATOR_BITS);
}

/* count_demand counts a frame, and returns true for the one that makes the replicator busy.
 * It stops counting there, since all CPUs share the count. */
static __always_inline bool count_demand(struct replicator *r)
{
	return r->frames < REPLICATOR_BUSY_FRAMES && ++r->frames == REPLICATOR_BUSY_FRAMES;
}

static __always_inline void request_replicator(const struct config *cfg, const struct port_set *set, __u32 slot)
{
	struct replicator_request *request = bpf_ringbuf_reserve(&replicator_requests, sizeof(*request), 0);

	if (!request)
		return;

	copy_ports(request->set.ports, set->words);
	request->set.generation = cfg->generation;
	request->slot = slot;
	bpf_ringbuf_submit(request, 0);
}

/* find_replicator returns the slot of a replicator for some of a set's ports, or -1. It requests one for a busy set.
 * A slot and its filter stay as they are for a second after the daemon has withdrawn the device. */
__noinline int find_replicator(struct port_set *set)
{
	struct config *cfg = singleton(&config);
	struct replicator *r;
	__u64 port_count = 0;
	__u64 unwanted = 0;
	__u32 slot;

	if (!set || !cfg || daemon_is_gone(cfg))
		return -1;

	FOR_EACH_WORD(w)
		port_count += popcount(set->words[w]);
	if (port_count < REPLICATOR_MIN_PORTS)
		return -1;

	slot = replicator_slot(set->words);
	r = &cfg->replicators[slot];
	if (!READ_ONCE(r->device)) {
		if (count_demand(r))
			request_replicator(cfg, set, slot);
		return -1;
	}

	/* Another set may have the same slot. */
	memory_fence();
	FOR_EACH_WORD(w)
		unwanted |= r->ports[w] & ~set->words[w];
	if (unwanted || r->generation != cfg->generation)
		return -1;
	return slot;
}

/* clone_to_replicator sends a clone, whose result tells whether the filter is still there. If not, it withdraws the device. */
static __always_inline bool clone_to_replicator(struct __sk_buff *skb, struct replicator *r, __u32 device)
{
	if (!bpf_clone_redirect(skb, device, 0))
		return true;

	r->device = 0;
	return false;
}

/* replicate sends a frame through the replicators that a set has, and removes their ports from the set.
 *
 * A caller that can redirect the frame itself passes its flow. One replicator is then left to that redirect,
 * which saves a clone, and its device is returned. A redirect reports no failure, so once a tick a clone goes instead. */
static __always_inline __u32 replicate(struct __sk_buff *skb, struct port_set *set, __u32 len, struct flow *flow)
{
	struct config *cfg = singleton(&config);
	__u32 tick = bpf_jiffies64();
	__u32 left_to_caller = 0;

	if (!cfg)
		return 0;

	NOT_UNROLLED for (int i = 0; i < MAX_PORTS / REPLICATOR_MAX_PORTS && !is_empty(set->words); i++) {
		__u32 slot = find_replicator(set);
		struct replicator *r;
		__u32 device;

		if (slot >= REPLICATOR_SLOTS)
			break;

		barrier_var(slot);
		slot %= REPLICATOR_SLOTS;
		r = &cfg->replicators[slot];
		device = READ_ONCE(r->device);
		if (!device)
			break;

		if (flow && !left_to_caller && r->verified_at == tick)
			left_to_caller = device;
		else if (!clone_to_replicator(skb, r, device))
			break;
		else if (r->verified_at != tick)
			r->verified_at = tick;

		count_demand(r);
		count_copies((struct port_set *)r->ports, len);
		remove_ports(set->words, r->ports);

		if (flow && i == 0 && is_empty(set->words)) {
			flow->replicator_device = device;
			flow->replicator_slot = slot;
		}
	}
	return left_to_caller;
}

/* use_cached_replicator is the short way through replicate(), for a flow that one replicator serves alone.
 * If it returns true, it has counted the frame, which the caller must redirect to flow.replicator_device. */
static __always_inline bool use_cached_replicator(struct config *cfg, const struct flow *flow, __u32 len)
{
	struct replicator *r = &cfg->replicators[flow->replicator_slot];

	if (!flow->replicator_device || r->device != flow->replicator_device)
		return false;
	if (r->verified_at != (__u32)bpf_jiffies64() || daemon_is_gone(cfg))
		return false;

	count_demand(r);
	count_copies((struct port_set *)r->ports, len);
	return true;
}
