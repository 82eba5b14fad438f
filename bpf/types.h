/* The layout of all that the programs share with Go. bpf2go makes Go types of these.
 * Package fdb gives the meaning of the tables. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>

#define CACHE_LINE 64
#define cache_aligned __attribute__((aligned(CACHE_LINE)))

#define MAX_PORTS 256
#define WORD_BITS 64
#define WORDS (MAX_PORTS / WORD_BITS) /* in a set of ports */
#define NUM_VLANS 4096
#define ADDRESS_WORDS 4 /* 32-bit words in an IPv6 address. An IPv4 address takes the first. */

#define PORT_HINTS 1024
#define REPLICATOR_BITS 8
#define REPLICATOR_SLOTS (1 << REPLICATOR_BITS)
#define SNAP_LEN 9216

/* Bits of config.watching. */
#define WATCH_STREAMS (1 << 0)
#define WATCH_CAPTURE (1 << 1)

/* As fdb.Family. */
enum family { IPV4, IPV6, NUM_FAMILIES };

/* As fdb.Class. */
enum class {
	PLAIN, /* switched by its MAC address */
	STREAM, /* IP multicast data */
	CONTROL, /* IGMP or MLD, which only the daemon forwards */
	NOTICE, /* flooded, with a copy for the daemon */
};

/* As fdb.Drop. */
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

struct port_set {
	__u64 words[WORDS];
};

/* The group table */

struct key4 {
	__u16 vlan;
	__u16 has_source;
	__u32 group;
	__u32 source;
};

struct key6 {
	__u16 vlan;
	__u16 has_source;
	__u32 group[ADDRESS_WORDS];
	__u32 source[ADDRESS_WORDS];
};

/* A stream of either family. */
struct stream_key {
	struct key6 key;
	__u16 port; /* the ingress port, set only in the map `streams` */
	__u16 family;
};

struct group_entry {
	/* The programs never take this lock. It lets Go update an entry in place, where the
	 * kernel would otherwise swap the entry and reuse the old one under a reader. */
	struct bpf_spin_lock lock;
	__u32 has_sources;
	__u64 ports[WORDS];
	__u64 blocked[WORDS];
};

/* The MAC table */

#define LOCATION_EPOCH_SHIFT 16

struct station {
	__u64 seen;
	__u32 location; /* the port, and its epoch above that, so that a move is one store */
	__u32 unused;
};

/* A station has moved to this port from another. */
struct move {
	__u16 port;
	__u16 vlan;
};

/* The settings */

struct port {
	__u32 ifindex;
	__u32 mtu;
	__u16 vlan;
	__u16 epoch;
	__u32 unread_move; /* the VLAN plus one of a move to this port that the daemon has yet to read */
};

/* The settings that few ports have, and their drop counts, for which the per-CPU counters have no room. */
struct port_rules {
	__u32 no_learning;
	__u32 storm_limit;
	__u64 storm_until;
	__u64 storm_count;
	__u64 storm_drops;
	__u64 isolated_drops;
	__u64 missed_sightings;
};

struct multicast {
	__u64 filtered[WORDS];
	__u64 unregistered[WORDS];
	__u64 routers[WORDS];
	__u64 quiet[WORDS];
	__u64 no_snooping;
};

struct vlan {
	struct multicast multicast[NUM_FAMILIES];
	__u64 members[WORDS];
	__u64 untagged[WORDS];
	__u64 diverted[WORDS];
};

/* Who carries the streams on a Linux bridge. */
enum bridge_mode {
	NO_BRIDGE, /* a switch of its own */
	PRUNE, /* the bridge does, and the egress program drops the copies that nobody wants */
	FORWARD, /* the ingress program does */
	WATCH, /* the bridge does, and the programs drop nothing */
};

/* A data frame is captured if it comes in or leaves by these ports, and is of this group if there is one. */
struct capture_filter {
	__u64 ports[WORDS];
	__u32 has_group;
	struct stream_key stream;
};

/* A tc filter that copies a frame to many ports. See replicator.h. */
struct replicator {
	__u64 ports[WORDS];
	__u32 device; /* the ifindex of the device that has the filter; 0 while there is none */
	__u32 generation;
	__u32 frames; /* that used the replicator in this second, or would have */
	__u32 verified_at; /* the last tick in which a clone showed that the filter works */
} cache_aligned;

/* Go writes this through a shared mapping. */
struct config {
	/* These come first to keep what every frame reads off the start of a page, whose cache sets XDP's copies fill. */
	struct port_rules rules[MAX_PORTS];

	__u64 active[WORDS];
	__u64 no_xdp[WORDS]; /* ports whose frames, in and out, XDP leaves to tc */
	__u64 deadline; /* for the daemon's next heartbeat; 0 for none */
	__u32 generation; /* counts changes of a port's ifindex */
	__u32 min_mtu;
	__u32 daemon_futex; /* the kernel marks it as the daemon dies, before the replicators' devices go */
	__u16 link_local; /* a bit for each reserved 802.1 address that is forwarded */
	__u8 vlan_aware;
	__u8 snoop_link_scope;
	__u8 watching;
	__u8 xdp_on;
	__u8 xdp_traced; /* 1 during a sample. See xdptrace.h. */

	/* On a Linux bridge. See bridged.h. */
	__u8 bridge_mode;
	__u32 bridge_ifindex;
	__u16 bridge_tpid; /* of the tags that the bridge filters by */
	__u8 converts_to_unicast; /* some member has mcast_to_unicast on */
	__u8 has_via_bridge; /* via_bridge is not empty */

	/* The versions count the changes that a verdict may depend on. They have a cache line
	 * apart from the fields around them, which seldom change. */
	__u32 multicast_version cache_aligned;
	__u32 unicast_version;
	__u32 capture_missed;

	__u8 port_hints[PORT_HINTS] cache_aligned; /* a guess at the port, by the low bits of its ifindex */
	struct port ports[MAX_PORTS];
	__u64 isolated[WORDS];
	__u64 hairpin[WORDS];
	__u64 looped[WORDS];
	__u64 via_bridge[WORDS]; /* ports whose frames the bridge carries even in FORWARD mode */
	__u64 policed[NUM_FAMILIES][WORDS]; /* ports whose control frames leave only with the daemon's consent */
	__u64 sender_cookies[MAX_PORTS]; /* of the socket that the daemon sends from, on a Linux bridge */
	struct capture_filter capture;
	struct vlan vlans[NUM_VLANS];
	struct replicator replicators[REPLICATOR_SLOTS];
};

/* The counters */

struct port_counters {
	__u64 rx_frames;
	__u64 rx_bytes;
	__u64 tx_frames;
	__u64 tx_bytes;
	__u64 not_learned;
	__u64 xdp_failed;
	__u64 trimmed; /* copies from a Linux bridge that the port did not want */
	__u64 drops[NUM_DROPS];
} cache_aligned;

/* A per-CPU value has at most 32 KiB, which this fills. */
struct counters {
	struct port_counters ports[MAX_PORTS];
};

/* The counters of one stream. */
struct traffic {
	__u64 packets;
	__u64 bytes;
	__u32 smallest; /* These two are sizes as an MTU limits them. */
	__u32 largest;
};

/* The programs' messages to the daemon */

/* A captured frame. At tc its outer tag is in tpid and tci, and not in the data. */
struct snapshot {
	__u64 ports[WORDS];
	__u32 port;
	__u32 len;
	__u16 tpid;
	__u16 tci;
	__u32 outgoing; /* the frame was seen as it left by the port */
	__u8 data[SNAP_LEN];
	__u32 in_use; /* See borrow.h. */
};

/* As SightingKind in sightings.go. */
enum sighting_kind { ARRIVED, TAKEN, ECHOED, LEFT, HELD };

/* What sighting.origin has if it is no port. */
#define FROM_LOCAL MAX_PORTS
#define FROM_UNKNOWN (MAX_PORTS + 1)

/* A control frame on its way into a Linux bridge, or out of it. See hear.h. */
struct sighting {
	__u16 port; /* where it was seen */
	__u16 origin; /* where it came in */
	__u16 tpid;
	__u16 tci;
	__u8 kind;
	__u8 message;
	__u16 unused;
	__u8 data[SNAP_LEN];
	__u32 in_use; /* See borrow.h. */
};

/* Identifies a frame that the daemon has made: its source MAC, and the loop ID in its IP header. */
struct own_frame {
	__u8 source[6];
	__be16 loop_id;
};

/* A set of ports, with the interfaces that they had in one config.generation. */
struct set_key {
	__u64 ports[WORDS];
	__u64 generation;
};

struct replicator_request {
	struct set_key set;
	__u64 slot;
};

/* The decision */

struct verdict {
	__u64 ports[WORDS];
	struct stream_key stream;
	__u32 port; /* the ingress port */
	__u32 len; /* without the outer tag */
	__u16 tpid; /* of the outer tag as it came; 0 for none */
	__u16 tci;
	__u16 vlan;
	__u8 class;
	__u8 drop;
	__u8 stacked; /* another tag follows the outer one */
	__u8 not_learned; /* the MAC table is full */
	__u8 for_kernel; /* left to a Linux bridge, or link-local and left to this machine's own stack */
	__u8 filtered; /* a stream whose ports come from the group table */
	__u8 vlan_aware; /* as the setting was when this was decided */
	__u8 limited; /* the frame counts against its port's storm limit */
};

/* The words of a flow's key. */
enum {
	KEY_LINK_HEAD, /* the destination MAC and the start of the source MAC */
	KEY_LINK_TAIL, /* the rest of the source MAC, the EtherType, the hook and the port */
	KEY_VLAN_TAG,
	KEY_ADDRESSES, /* the IP source and destination, of multicast only */
	KEY_WORDS = KEY_ADDRESSES + 2 * ADDRESS_WORDS * sizeof(__u32) / sizeof(__u64),
};

/* A cached verdict. See flow.h. */
struct flow {
	__u64 key[KEY_WORDS];
	__u64 validity; /* the period of time and the version of the tables that the verdict holds for */
	__u32 devmap; /* its slot plus one; 0 until it is known */
	__u32 replicator_device; /* of a replicator that serves all the ports; 0 until it is known */
	__u8 replicator_slot;
	__u8 first_port; /* the lowest of the verdict's ports */
	__u8 has_more_ports;
	__u8 devmap_requested;
	__u32 in_use; /* See borrow.h. */
	struct verdict verdict;
};

/* The ports that want a stream, as cached for a Linux bridge's egress. See trim.h. */
struct listeners {
	__u64 addresses[KEY_WORDS - KEY_ADDRESSES]; /* the IP source and destination */
	__u64 validity; /* the family, the VLAN, and the version of the tables */
	__u64 ports[WORDS];
	__u32 filtered; /* the ports come from the group table */
	__u32 in_use; /* See borrow.h. */
};
