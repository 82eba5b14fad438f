/* What is done only while somebody looks: counting each stream, and capturing frames. */
#pragma once

#include "count.h"

__noinline int count_stream(struct verdict *v, __u32 packets, __u32 size)
{
	struct traffic none = { .smallest = size }, *t;
	struct stream_key key; /* Linux 6.1 takes no key from an argument's memory */

	if (!v)
		return 0;
	key = v->stream;
	key.port = v->port;
	t = bpf_map_lookup_elem(&streams, &key);
	if (!t) {
		bpf_map_update_elem(&streams, &key, &none, BPF_NOEXIST);
		t = bpf_map_lookup_elem(&streams, &key);
	}
	if (!t)
		return 0;
	__sync_fetch_and_add(&t->packets, packets);
	__sync_fetch_and_add(&t->bytes, v->len + tag_len(v));
	if (size < t->smallest)
		t->smallest = size;
	if (size > t->largest)
		t->largest = size;
	return 0;
}

/* note_passed records that a Linux bridge has let a stream get to a port. */
__noinline int note_passed(struct stream_key *stream, __u32 port)
{
	struct port_set none = {}, *set;
	struct stream_key key;

	if (!stream)
		return 0;
	key = *stream;
	set = bpf_map_lookup_elem(&passed, &key);
	if (!set) {
		bpf_map_update_elem(&passed, &key, &none, BPF_NOEXIST);
		set = bpf_map_lookup_elem(&passed, &key);
	}
	if (set)
		EACH_WORD(w) __sync_fetch_and_or(&set->words[w], bit(port, w));
	return 0;
}

/* prepare_snapshot reports whether the tap wants a frame, and fills in all but its data. */
__noinline int prepare_snapshot(struct verdict *v)
{
	const struct config *cfg = only(&config);
	struct snapshot *s = only(&snapshots);
	__u32 differs;

	if (!v || !cfg || !s || v->class >= CONTROL) /* the daemon has those itself */
		return false;
	differs = (v->class ^ STREAM) | (v->stream.family ^ cfg->tap.stream.family);
	_Pragma("unroll") for (int i = 0; i < 4; i++) differs |= v->stream.key.group[i] ^ cfg->tap.stream.key.group[i];
	if ((cfg->tap.has_group && differs) || !(has(cfg->tap.ports, v->port) || overlap(cfg->tap.ports, v->ports)))
		return false;
	EACH_WORD(w) s->ports[w] = v->ports[w];
	s->port = v->port;
	s->len = v->len;
	s->tpid = v->tpid;
	s->tci = v->tci;
	return true;
}

static __always_inline void capture(struct frame f, struct config *cfg)
{
	struct snapshot *s = only(&snapshots);
	void *ring = only(&tap_ring);
	__u64 len;

	if (!s || !ring)
		return;
	if (f.xdp && s->tpid) { /* the tag is still in the frame */
		s->tpid = 0;
		s->len += TAG_LEN;
	}
	len = s->len - 1;
	barrier_var(len);
	if (len >= SNAP_LEN)
		len = SNAP_LEN - 1;
	barrier_var(len);
	len++;
	if (!load_slowly(f, 0, s->data, len) || bpf_ringbuf_output(ring, s, __builtin_offsetof(struct snapshot, data) + len, 0))
		__sync_fetch_and_add(&cfg->tap_missed, 1);
}

/* watch takes a frame as it came in, which leaves as so many packets of at most len bytes. */
static __always_inline void watch(struct frame f, struct config *cfg, struct verdict *v, __u32 packets, __u32 len)
{
	if (cfg->watching & WATCH_STREAMS && v->class == STREAM)
		count_stream(v, packets, len - ETH_HLEN);
	if (cfg->watching & WATCH_TAP && prepare_snapshot(v))
		capture(f, cfg);
}
