/* The MAC table, which the programs both write and read. */
#pragma once

#include <linux/errno.h>

#include "headers.h"

#define NS_PER_SECOND 1000000000LL
#define AGEING_NS (300 * NS_PER_SECOND)
#define REFRESH_NS (NS_PER_SECOND / 4) /* a station's time is written no more often, since all CPUs read it */

/* station_key is fdb.StationKey. */
static __always_inline __u64 station_key(__u64 mac, __u64 vid)
{
	return mac | vid << MAC_BITS;
}

static __always_inline __u32 location_of(const struct config *cfg, __u32 port)
{
	return port | (__u32)cfg->ports[port_index(port)].epoch << LOCATION_EPOCH_SHIFT;
}

/* announce_move tells the daemon of a move, unless it has yet to read one for the same port and VLAN. */
static __always_inline void announce_move(struct config *cfg, const struct verdict *v)
{
	struct port *to = &cfg->ports[port_index(v->port)];
	struct move move = { .port = v->port, .vlan = v->vlan };

	if (READ_ONCE(to->unread_move) == v->vlan + 1)
		return;

	to->unread_move = v->vlan + 1;
	if (bpf_ringbuf_output(&moves, &move, sizeof(move), 0))
		to->unread_move = 0;
}

/* learn records that a station is on the verdict's ingress port. */
static __always_inline void learn(struct config *cfg, struct verdict *v, __u64 key, __u64 now)
{
	__u32 location = location_of(cfg, v->port);
	struct station *station = bpf_map_lookup_elem(&stations, &key);
	__s64 age;

	if (!station) {
		struct station added = { .seen = now, .location = location };
		int err = bpf_map_update_elem(&stations, &key, &added, BPF_NOEXIST);

		v->not_learned = err == -E2BIG;
		if (!err)
			__sync_fetch_and_add(&cfg->unicast_version, 1);
		return;
	}

	age = now - station->seen;
	if (age > REFRESH_NS)
		station->seen = now;
	if (station->location == location && age < AGEING_NS)
		return;

	if (port_index(station->location) != port_index(location))
		announce_move(cfg, v);
	station->location = location;

	/* The station's cached flows at its old port must be decided again, so that they can move it back. */
	__sync_fetch_and_add(&cfg->multicast_version, 1);
	__sync_fetch_and_add(&cfg->unicast_version, 1);
}

/* forward_to_station narrows the verdict to the destination's port, or drops the frame.
 * It returns false if the frame is to be flooded instead. */
static __always_inline bool forward_to_station(const struct config *cfg, struct verdict *v, __u64 key, __u64 now)
{
	struct station *station = bpf_map_lookup_elem(&stations, &key);
	__u32 location;
	__u32 port;

	if (!station)
		return false;

	location = READ_ONCE(station->location);
	port = port_index(location);
	if ((__s64)(now - station->seen) >= AGEING_NS || location >> LOCATION_EPOCH_SHIFT != cfg->ports[port].epoch)
		return false;

	if (port != v->port && has_port(v->ports, port)) {
		FOR_EACH_WORD(w)
			v->ports[w] = port_bit(port, w);
		return true;
	}

	if (port == v->port)
		v->drop = DROP_SAME_PORT;
	else if (has_port(cfg->isolated, v->port) && has_port(cfg->isolated, port))
		v->drop = DROP_ISOLATED;
	else
		return false;
	clear_ports(v->ports);
	return true;
}
