/* The BPF maps. */
#pragma once

#include "types.h"

#include <bpf/bpf_helpers.h>

#define MAX_STATIONS 65536
#define MAX_GROUP_ENTRIES 524288 /* of each family */
#define MAX_WATCHED_STREAMS 8192
#define MAX_DEVMAPS 4096
#define DEVMAPS_PER_SLOT 2
#define FLOW_BITS 9
#define FLOW_SLOTS (1 << FLOW_BITS)
#define FLOW_ENTRIES (FLOW_SLOTS + 1) /* the last is for a frame that is not cached */
#define SPARE_ENTRIES 8 /* See borrow.h. */
#define RING_BYTES 65536
#define SIGHTINGS_BYTES (4 << 20)
#define MAX_OWN_FRAMES 4096

#define FUTEX_OWNER_DIED 0x40000000

#define HASH(name, key_type, value_type, size)        \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_HASH);      \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__uint(max_entries, size);            \
		__type(key, key_type);                \
		__type(value, value_type);            \
	} name SEC(".maps")

#define PER_CPU_ARRAY(name, value_type, size)            \
	struct {                                         \
		__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY); \
		__uint(max_entries, size);               \
		__type(key, __u32);                      \
		__type(value, value_type);               \
	} name SEC(".maps")

#define RING(name, record_type)                     \
	struct {                                    \
		__uint(type, BPF_MAP_TYPE_RINGBUF); \
		__uint(max_entries, RING_BYTES);    \
		__type(value, record_type);         \
	} name SEC(".maps")

#define PORT_DEVICES(name)                                         \
	struct {                                                   \
		__uint(type, BPF_MAP_TYPE_DEVMAP);                 \
		__uint(max_entries, MAX_PORTS);                    \
		__uint(key_size, sizeof(__u32));                   \
		__uint(value_size, sizeof(struct bpf_devmap_val)); \
	} name SEC(".maps")

/* The tables */

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct config);
} config SEC(".maps");

HASH(port_of, __u32, __u32, 2 * MAX_PORTS); /* by ifindex */
HASH(stations, __u64, struct station, MAX_STATIONS); /* by station_key() */
HASH(groups4, struct key4, struct group_entry, MAX_GROUP_ENTRIES);
HASH(groups6, struct key6, struct group_entry, MAX_GROUP_ENTRIES);
RING(moves, struct move);
PER_CPU_ARRAY(flows, struct flow, FLOW_ENTRIES);

/* Each port's interface. The kernel removes one that leaves the namespace, even while no daemon runs.
 * A devmap serves only one type of program. */
PORT_DEVICES(tc_devices);
PORT_DEVICES(xdp_devices); /* during a sample of xdptrace.h, a frame for a single port is redirected through this */

/* Copying to many ports */

RING(replicator_requests, struct replicator_request);
RING(devmap_requests, struct set_key);
HASH(devmap_of, struct set_key, __u32, MAX_DEVMAPS); /* a set's slot in devmaps */

/* XDP copies a frame only to a whole devmap. This is a cache with a slot for each set of ports in use.
 * A slot has two entries: a plain devmap, and then the one for xdptrace.h. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_DEVMAPS * DEVMAPS_PER_SLOT);
	__type(key, __u32);
	__array(
		values, struct {
			__uint(type, BPF_MAP_TYPE_DEVMAP);
			__uint(max_entries, 1);
			__uint(key_size, sizeof(__u32));
			__uint(value_size, sizeof(struct bpf_devmap_val));
		});
} devmaps SEC(".maps");

/* Counting. See count.h and xdptrace.h. */

PER_CPU_ARRAY(counters, struct counters, 1);
PER_CPU_ARRAY(xmit_ifindex, __u32, 1);

/* Watching. See watch.h. */

HASH(streams, struct stream_key, struct traffic, MAX_WATCHED_STREAMS);
HASH(passed, struct stream_key, struct port_set, MAX_WATCHED_STREAMS); /* the ports of a Linux bridge that it has left by */
PER_CPU_ARRAY(snapshots, struct snapshot, 1); /* scratch space, since a frame is too large for the stack */

/* This holds the ring of captured frames, so that the ring takes memory only during a capture. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(
		values, struct {
			__uint(type, BPF_MAP_TYPE_RINGBUF);
			__uint(max_entries, RING_BYTES);
		});
} capture_ring SEC(".maps");

/* On a Linux bridge. See hear.h and trim.h. */

PER_CPU_ARRAY(listeners, struct listeners, FLOW_ENTRIES);
PER_CPU_ARRAY(sighting_scratch, struct sighting, 1);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, SIGHTINGS_BYTES);
} sightings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MAX_OWN_FRAMES);
	__type(key, struct own_frame);
	__type(value, __u8);
} own_frames SEC(".maps");

/* Noticing that the daemon has died */

enum gate { GATE_INGRESS, GATE_EGRESS, NUM_GATES };

/* The programs that the gates call. The kernel empties this when the daemon dies. See snoopd_gate. */
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, NUM_GATES);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(__u32));
} gated_programs SEC(".maps");

static __always_inline bool daemon_is_gone(const struct config *cfg)
{
	return cfg->daemon_futex & FUTEX_OWNER_DIED;
}

/* Access */

/* READ_ONCE reads a value that another CPU or the daemon may change meanwhile. */
#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))

/* memory_fence orders the reads before it and after it. On arm64 a compiler barrier does not. */
static __always_inline void memory_fence(void)
{
	__u64 unused = 0;

	__sync_lock_test_and_set(&unused, 1);
	asm volatile("" : : "r"(&unused) : "memory");
}

/* singleton returns the value of an array that has one entry. */
static __always_inline void *singleton(void *array)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(array, &zero);
}
