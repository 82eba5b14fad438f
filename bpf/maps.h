/* The tables, as Go and the programs both see them. Package fdb gives their meaning. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

#define MAX_PORTS 256
#define WORDS (MAX_PORTS / 64)
#define NUM_VLANS 4096
#define PORT_HINTS 1024
#define FLOW_BITS 9
#define FLOW_KEY_WORDS 7
#define MAX_DEVMAPS 4096
#define FAN_BITS 8
#define FAN_SLOTS (1 << FAN_BITS)
#define TICKETS 4096
#define SNAP_LEN 9216

#define FUTEX_OWNER_DIED 0x40000000

#define WATCH_STREAMS 1
#define WATCH_TAP 2

enum class { PLAIN, STREAM, CONTROL, NOTICE };

enum drop {
	NOT_DROPPED,
	DROP_RUNT,
	DROP_BAD_SOURCE,
	DROP_VLAN,
	DROP_LINK_LOCAL,
	DROP_SAME_PORT,
	DROP_NO_LISTENER,
	DROP_TOO_BIG,
	DROP_TX_ERROR,
	NUM_DROPS,
	DROP_ISOLATED = NUM_DROPS, /* counted in port_rules */
};

struct port {
	__u32 ifindex;
	__u32 mtu;
	__u16 vlan;
	__u16 epoch;
	__u32 moved; /* the VLAN plus one of a move here that the daemon has yet to read */
};

/* The settings that few ports have, and their counts, for which the per-CPU counters have no room. */
struct port_rules {
	__u32 no_learning;
	__u32 storm_limit;
	__u64 storm_until;
	__u64 storm_count;
	__u64 storm_drops, isolated_drops;
};

/* A station has come to this port from another. */
struct move {
	__u16 port, vlan;
};

struct multicast {
	__u64 filtered[WORDS];
	__u64 unregistered[WORDS];
	__u64 routers[WORDS];
	__u64 no_snooping;
};

struct vlan {
	struct multicast multicast[2];
	__u64 members[WORDS];
	__u64 untagged[WORDS];
	__u64 diverted[WORDS];
};

struct key6 {
	__u16 vlan;
	__u16 has_source;
	__u32 group[4];
	__u32 source[4];
};

struct stream_key {
	struct key6 key;
	__u16 port;
	__u16 family;
};

/* Where a control message that the daemon gives back to a Linux bridge came in, and where it may leave. */
struct ticket {
	__u64 ports[WORDS];
	__u32 ifindex;
};

/* Which data frames are captured: those that come in or leave by these ports, and are of this group if there is one. */
struct tap {
	__u64 ports[WORDS];
	__u32 has_group;
	struct stream_key stream;
};

/* A tc filter that copies a frame to many ports. See fan.h. */
struct fan {
	__u64 ports[WORDS];
	__u32 device; /* the ifindex of the one that has the filter; 0 while there is none */
	__u32 generation;
	__u32 frames; /* that took it, or would have, in this second */
	__u32 worked; /* the tick in which it was last seen to */
} __attribute__((aligned(64)));

/* What has gone to whole sets of ports. See count.h. */
struct set_counters {
	struct {
		__u64 frames, bytes;
	} sets[FAN_SLOTS];
};

/* Go writes this through a shared mapping. */
struct config {
	/* These keep what every frame reads off the start of a page, whose cache sets XDP's copies fill. */
	struct port_rules rules[MAX_PORTS];
	__u64 active[WORDS];
	__u64 no_xdp[WORDS]; /* ports whose frames, in and out, XDP leaves to tc */
	__u64 deadline; /* of the daemon's next sign of life; 0 for none */
	__u32 generation; /* counts changes of an ifindex */
	__u32 min_mtu;
	__u32 daemon; /* a robust futex: the kernel marks it as the daemon dies, before its fans' devices go */
	__u16 link_local;
	__u8 vlan_aware;
	__u8 snoop_link_scope;
	__u8 watching; /* bits of WATCH_ */
	__u8 xdp_on, xdp_traced;
	/* On a Linux bridge. See bridged.h. */
	__u8 bridged, prunes;
	__u32 bridge; /* its ifindex */
	__u16 bridge_tpid; /* of the tags that it filters by */
	__u8 has_strangers; /* members that are no ports, and get every stream */
	/* These count the changes that a verdict may depend on: for frames to a group, and to one
	 * station. They have a cache line to themselves, since the fields around them seldom change. */
	__u32 version __attribute__((aligned(64)));
	__u32 unicast_version;
	__u32 tap_missed;
	__u8 unused[52];
	__u8 hints[PORT_HINTS]; /* a guess at the port, by the low bits of its ifindex */
	struct port ports[MAX_PORTS];
	__u64 isolated[WORDS], hairpin[WORDS], looped[WORDS];
	struct tap tap;
	struct vlan vlans[NUM_VLANS];
	struct ticket tickets[TICKETS];
	struct fan fans[FAN_SLOTS];
};

struct station {
	__u64 seen;
	__u32 place; /* port | epoch << 16, so that a move is one store */
	__u32 unused;
};

struct key4 {
	__u16 vlan;
	__u16 has_source;
	__u32 group;
	__u32 source;
};

struct entry {
	/* Never taken here. It lets Go update an entry in place, where the kernel
	 * would otherwise swap it and reuse the old one under a reader. */
	struct bpf_spin_lock lock;
	__u32 has_sources;
	__u64 ports[WORDS];
	__u64 blocked[WORDS];
};

struct port_counters {
	__u64 rx_frames, rx_bytes, tx_frames, tx_bytes;
	__u64 not_learned;
	__u64 xdp_failed;
	__u64 drops[NUM_DROPS];
};

struct counters { /* a per-CPU value has at most 32 KiB */
	struct port_counters ports[MAX_PORTS];
};

struct traffic {
	__u64 packets, bytes;
	__u32 smallest, largest; /* of what an MTU limits */
};

struct port_set {
	__u64 words[WORDS];
};

/* A captured frame. At tc its outer tag is apart. */
struct snapshot {
	__u64 ports[WORDS];
	__u32 port, len;
	__u16 tpid, tci;
	__u8 data[SNAP_LEN];
};

struct set_key {
	__u64 ports[WORDS];
	__u64 generation;
};

struct fan_request {
	struct set_key set;
	__u64 slot;
};

struct verdict {
	__u64 ports[WORDS];
	struct stream_key stream;
	__u32 port; /* the ingress */
	__u32 len; /* without the outer tag */
	__u16 tpid, tci; /* the outer tag as it came; tpid 0 for none */
	__u16 vlan;
	__u8 class, drop;
	__u8 stacked, not_learned;
	__u8 for_box; /* left to the kernel: a Linux bridge's business, or link-local and for a daemon on the box */
	__u8 filtered; /* a stream that was looked up */
	__u8 vlan_aware; /* as the setting was when this was decided */
	__u8 limited; /* it counts against its port's storm limit */
};

/* A remembered verdict. See flow.h. */
struct flow {
	__u64 key[FLOW_KEY_WORDS];
	__u64 stamp;
	__u32 devmap; /* slot plus one; 0 until it is known */
	__u32 fan_device; /* of a fan that serves all the ports; 0 until it is known */
	__u8 fan_slot;
	__u8 first; /* the lowest of the verdict's ports */
	__u8 several; /* it has more */
	__u8 asked; /* for a devmap */
	struct verdict verdict;
};

#define HASH(name, key_type, value_type, size)        \
	struct {                                      \
		__uint(type, BPF_MAP_TYPE_HASH);      \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__uint(max_entries, size);            \
		__type(key, key_type);                \
		__type(value, value_type);            \
	} name SEC(".maps")

HASH(port_of, __u32, __u32, 2 * MAX_PORTS);
HASH(stations, __u64, struct station, 65536);
HASH(groups4, struct key4, struct entry, 524288);
HASH(groups6, struct key6, struct entry, 524288);
HASH(streams, struct stream_key, struct traffic, 8192);
HASH(passed, struct stream_key, struct port_set, 8192); /* where a Linux bridge has let each stream get to */
HASH(devmap_of, struct set_key, __u32, MAX_DEVMAPS);

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, (1 << FLOW_BITS) + 1);
	__type(key, __u32);
	__type(value, struct flow);
} flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct config);
} config SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct counters);
} counters SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1 + MAX_DEVMAPS / FAN_SLOTS);
	__type(key, __u32);
	__type(value, struct set_counters);
} set_counters SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} xmit_ifindex SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, MAX_PORTS);
	__uint(key_size, 4);
	__uint(value_size, sizeof(struct bpf_devmap_val));
} traced_ports SEC(".maps");

/* XDP copies a frame only to a whole devmap. These are a cache, one for each
 * port set in use: on a miss XDP asks for it, and tc carries the frame. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 2 * MAX_DEVMAPS);
	__type(key, __u32);
	__array(
		values, struct {
			__uint(type, BPF_MAP_TYPE_DEVMAP);
			__uint(max_entries, 1);
			__uint(key_size, 4);
			__uint(value_size, sizeof(struct bpf_devmap_val));
		});
} devmaps SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
} wanted SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
	__type(value, struct fan_request);
} fans_wanted SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
} moves SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct snapshot);
} snapshots SEC(".maps");

/* The ring of captured frames, which takes memory only while there is one. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(
		values, struct {
			__uint(type, BPF_MAP_TYPE_RINGBUF);
			__uint(max_entries, 65536);
		});
} tap_ring SEC(".maps");

/* The kernel empties this when the daemon dies. See snoopd_gate. */
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 2); /* ingress and egress */
	__uint(key_size, 4);
	__uint(value_size, 4);
} alive SEC(".maps");

static __always_inline bool daemon_is_gone(const struct config *cfg)
{
	return cfg->daemon & FUTEX_OWNER_DIED;
}

static __always_inline void *only(void *array)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(array, &zero);
}
