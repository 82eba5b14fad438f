/* Reading the group table. */
#pragma once

#include "portset.h"

#define MAX_GROUP_READS 3

/* multicast_of returns a VLAN's settings for a stream's family. The remainder is a bound for the verifier. */
static __always_inline const struct multicast *multicast_of(const struct vlan *vlan, const struct stream_key *stream)
{
	return &vlan->multicast[stream->family % NUM_FAMILIES];
}

/* find_group returns a stream's (S,G) entry or its (*,G) entry, or NULL. */
static __always_inline struct group_entry *find_group(const struct stream_key *stream, bool with_source)
{
	struct key6 key6 = { .vlan = stream->key.vlan, .has_source = with_source };

	if (stream->family == IPV4) {
		struct key4 key4 = {
			.vlan = stream->key.vlan,
			.has_source = with_source,
			.group = stream->key.group[0],
			.source = with_source ? stream->key.source[0] : 0,
		};

		return bpf_map_lookup_elem(&groups4, &key4);
	}

	UNROLLED for (int i = 0; i < ADDRESS_WORDS; i++) {
		key6.group[i] = stream->key.group[i];
		key6.source[i] = with_source ? stream->key.source[i] : 0;
	}
	return bpf_map_lookup_elem(&groups6, &key6);
}

/* add_wanting_ports adds the ports that get the verdict's stream to a set.
 * The result is not zero if one of the verdict's ports has a listener or a router. */
static __always_inline __u64 add_wanting_ports(const struct multicast *m, const struct verdict *v, __u64 *wanting)
{
	struct group_entry *source = NULL;
	struct group_entry *group;
	__u64 requested;

	FOR_EACH_WORD(w)
		wanting[w] |= ~m->filtered[w];
	requested = shared_bits(v->ports, m->routers);

	group = find_group(&v->stream, false);
	if (!group) {
		add_ports(wanting, m->unregistered);
		return requested;
	}

	if (group->has_sources)
		source = find_group(&v->stream, true);
	if (!source) {
		add_ports(wanting, group->ports);
		return requested | shared_bits(v->ports, group->ports);
	}

	FOR_EACH_WORD(w) {
		__u64 listeners = (group->ports[w] & ~source->blocked[w]) | source->ports[w];

		wanting[w] |= listeners;
		requested |= v->ports[w] & listeners;
	}
	return requested;
}

/* keep_listeners narrows the verdict's ports to those that get its stream.
 * It returns whether one of them has a listener or a router.
 *
 * The kernel reuses a deleted hash element at once, and a stream takes two lookups.
 * So if the table changes during a read, it is read again, and the results are added. */
static __always_inline bool keep_listeners(const struct config *cfg, const struct vlan *vlan, struct verdict *v)
{
	const struct multicast *m = multicast_of(vlan, &v->stream);
	__u64 wanting[WORDS] = {};
	__u64 requested = 0;

	NOT_UNROLLED for (int i = 0; i < MAX_GROUP_READS; i++) {
		__u32 version = READ_ONCE(cfg->multicast_version);

		memory_fence();
		requested |= add_wanting_ports(m, v, wanting);
		memory_fence();

		if (version == READ_ONCE(cfg->multicast_version))
			break;
	}

	keep_ports(v->ports, wanting);
	return requested;
}
