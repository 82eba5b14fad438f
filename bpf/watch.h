/* What is done only while somebody watches: counting each stream, and capturing frames. */
#pragma once

#include "borrow.h"
#include "count.h"
#include "decide.h"

/* count_stream counts a frame that leaves as so many packets of a size. */
__noinline int count_stream(struct verdict *v, __u32 packets, __u32 size)
{
	struct traffic initial = { .smallest = size };
	struct stream_key key; /* a copy, since Linux 6.1 takes no key from an argument's memory */
	struct traffic *traffic;

	if (!v)
		return 0;

	key = v->stream;
	key.port = v->port;
	traffic = bpf_map_lookup_elem(&streams, &key);
	if (!traffic) {
		bpf_map_update_elem(&streams, &key, &initial, BPF_NOEXIST);
		traffic = bpf_map_lookup_elem(&streams, &key);
	}
	if (!traffic)
		return 0;

	__sync_fetch_and_add(&traffic->packets, packets);
	__sync_fetch_and_add(&traffic->bytes, received_len(v));
	if (size < traffic->smallest)
		traffic->smallest = size;
	if (size > traffic->largest)
		traffic->largest = size;
	return 0;
}

static __always_inline bool matches_filter(const struct capture_filter *filter, const struct verdict *v)
{
	__u32 group_differs = (v->class ^ STREAM) | (v->stream.family ^ filter->stream.family);

	UNROLLED for (int i = 0; i < ADDRESS_WORDS; i++)
		group_differs |= v->stream.key.group[i] ^ filter->stream.key.group[i];
	if (filter->has_group && group_differs)
		return false;

	return has_port(filter->ports, v->port) || overlaps(filter->ports, v->ports);
}

/* is_captured reports whether a frame is to be captured. */
__noinline int is_captured(struct verdict *v)
{
	const struct config *cfg = singleton(&config);

	return v && cfg && !daemon_gets_frame(v) && matches_filter(&cfg->capture, v);
}

/* captured_len limits a length to SNAP_LEN, in a way that shows the verifier that it is at least 1 too. */
static __always_inline __u64 captured_len(__u32 len)
{
	__u64 last = len - 1;

	barrier_var(last);
	if (last >= SNAP_LEN)
		last = SNAP_LEN - 1;
	barrier_var(last);
	return last + 1;
}

/* capture sends the daemon a snapshot of a frame. */
static __always_inline void capture(struct frame f, struct config *cfg, const struct verdict *v, bool outgoing)
{
	void *ring = singleton(&capture_ring);
	struct snapshot *snapshot;
	__u64 len;

	if (!ring)
		return;
	snapshot = BORROW(snapshots, 0, 1);
	if (!snapshot) {
		__sync_fetch_and_add(&cfg->capture_missed, 1);
		return;
	}

	copy_ports(snapshot->ports, v->ports);
	snapshot->port = v->port;
	snapshot->len = v->len;
	snapshot->tpid = v->tpid;
	snapshot->tci = v->tci;
	snapshot->outgoing = outgoing;
	if (f.at_xdp && snapshot->tpid) { /* the tag is still in the frame */
		snapshot->tpid = 0;
		snapshot->len += VLAN_HLEN;
	}

	len = captured_len(snapshot->len);
	if (!load_slowly(f, 0, snapshot->data, len) ||
	    bpf_ringbuf_output(ring, snapshot, __builtin_offsetof(struct snapshot, data) + len, 0))
		__sync_fetch_and_add(&cfg->capture_missed, 1);

	GIVE_BACK(snapshot);
}

/* watch takes a frame as it came in, which leaves as so many packets of at most len bytes. */
static __always_inline void watch(struct frame f, struct config *cfg, struct verdict *v, __u32 packets, __u32 len)
{
	if ((cfg->watching & WATCH_STREAMS) && v->class == STREAM)
		count_stream(v, packets, len - ETH_HLEN);
	if ((cfg->watching & WATCH_CAPTURE) && is_captured(v))
		capture(f, cfg, v, false);
}
