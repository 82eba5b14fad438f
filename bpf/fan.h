/* bpf_clone_redirect copies a frame's head for each clone, and tc's mirred does not. So a
 * busy set of many ports gets a fan: a filter with a mirred action for each port, on a
 * device of its own. Where there is none, the program makes the clones itself. */
#pragma once

#include "count.h"

#define FAN_MIN_PORTS 4
#define FAN_MAX_PORTS 32 /* a filter's actions */
#define FAN_BUSY 500 /* frames in a second */

static __always_inline __u32 fan_slot(const __u64 *ports)
{
	__u64 sum = 0;

	EACH_WORD(w) sum = (sum ^ sum >> 32 ^ ports[w]) * 0x9e3779b97f4a7c15;
	return sum >> (64 - FAN_BITS);
}

/* makes_busy counts a frame. It stops at FAN_BUSY, since all CPUs share the count. */
static __always_inline bool makes_busy(struct fan *fan)
{
	return fan->frames < FAN_BUSY && ++fan->frames == FAN_BUSY;
}

static __always_inline void ask_for_fan(const struct config *cfg, const struct port_set *set, __u32 slot)
{
	struct fan_request *request = bpf_ringbuf_reserve(&fans_wanted, sizeof(*request), 0);

	if (!request)
		return;
	EACH_WORD(w) request->set.ports[w] = set->words[w];
	request->set.generation = cfg->generation;
	request->slot = slot;
	bpf_ringbuf_submit(request, 0);
}

/* find_fan returns the slot of a fan to some of a set's ports, or -1. It asks for one that is missed.
 * A slot and its filter stay as they are for a second after its device is withdrawn. */
__noinline int find_fan(struct port_set *set)
{
	struct config *cfg = only(&config);
	__u64 count = 0, others = 0;
	struct fan *fan;
	__u32 slot;

	if (!set || !cfg || daemon_is_gone(cfg))
		return -1;
	EACH_WORD(w) count += ones(set->words[w]);
	if (count < FAN_MIN_PORTS)
		return -1;
	slot = fan_slot(set->words);
	fan = &cfg->fans[slot];
	if (!*(volatile __u32 *)&fan->device) {
		if (makes_busy(fan))
			ask_for_fan(cfg, set, slot);
		return -1;
	}
	fence();
	EACH_WORD(w) others |= fan->ports[w] & ~set->words[w];
	return others || fan->generation != cfg->generation ? -1 : slot;
}

/* send_to_fan sends a clone, whose result tells whether the filter is still there. */
static __always_inline bool send_to_fan(struct __sk_buff *skb, struct fan *fan, __u32 device)
{
	if (!bpf_clone_redirect(skb, device, 0))
		return true;
	fan->device = 0;
	return false;
}

/* fan_out serves a set through the fans that there are, and leaves in it the ports that they lack.
 * With a flow, the frame itself is to be had. It then saves a clone by leaving one fan to the
 * caller's redirect, and returns its device. That tells of no failure, so a clone goes once a tick. */
static __always_inline __u32 fan_out(struct __sk_buff *skb, struct port_set *set, __u32 len, struct flow *flow)
{
	struct config *cfg = only(&config);
	__u32 tick = bpf_jiffies64(), left = 0;

	if (!cfg)
		return 0;
	_Pragma("nounroll") for (int i = 0; i < MAX_PORTS / FAN_MAX_PORTS && !empty(set->words); i++)
	{
		__u32 slot = find_fan(set), device;
		struct fan *fan;

		if (slot >> FAN_BITS)
			break;
		barrier_var(slot);
		slot %= FAN_SLOTS;
		fan = &cfg->fans[slot];
		device = *(volatile __u32 *)&fan->device;
		if (!device)
			break;
		if (flow && !left && fan->worked == tick)
			left = device;
		else if (!send_to_fan(skb, fan, device))
			break;
		else if (fan->worked != tick)
			fan->worked = tick;
		makes_busy(fan);
		count_fan(slot, len);
		EACH_WORD(w) set->words[w] &= ~fan->ports[w];
		if (flow && !i && empty(set->words)) {
			flow->fan_device = device;
			flow->fan_slot = slot;
		}
	}
	return left;
}

/* take_known_fan is the short way through fan_out, for a flow that one fan serves. It returns whether that is still so. */
static __always_inline bool take_known_fan(struct config *cfg, const struct flow *flow, __u32 len)
{
	struct fan *fan = &cfg->fans[flow->fan_slot];

	if (!flow->fan_device || fan->device != flow->fan_device || fan->worked != (__u32)bpf_jiffies64() || daemon_is_gone(cfg))
		return false;
	makes_busy(fan);
	count_fan(flow->fan_slot, len);
	return true;
}
