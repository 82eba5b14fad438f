/* Control frames on a Linux bridge. They cross the bridge and its firewall as they do without snoopd, and the daemon
 * gets copies through a ring buffer: sightings.
 *
 * A report is sighted as it arrives, ahead of anything that could take it away. A query or a router's announcement
 * counts only where it gets to, so that is sighted as it leaves too. A copy that the daemon may have to stop
 * is held: the egress program drops it, and the daemon sends it on if the engine agrees. */
#pragma once

#include "wire.h"

/* Values of tc_index, which follows a frame through the bridge. Firewalls read and change the mark, but not this. */
#define INDEX_TAKEN 0xd59d /* the daemon forwards the frame, so the bridge's copies are to be dropped */
#define INDEX_FROM_DAEMON 0xd59e /* the daemon has sent the frame to the local stack */

/* As Message in sightings.go. */
enum message {
	OLD_REPORT, /* before IGMPv3 and MLDv2: it silences the hosts that hear it (RFC 2236 3) */
	REPORT, /* any other report, or a leave */
	ANNOUNCEMENT, /* a query, a PIM hello, or multicast router discovery */
	OTHER_MESSAGE, /* such as a BPDU, or a snoopd's probe for loops */
};

/* IGMP's types of multicast router discovery, RFC 4286. */
#define IGMP_MRD_ADVERTISEMENT 0x30
#define IGMP_MRD_TERMINATION 0x32

/* Where the daemon puts its loop ID: in the IPv4 identification, or in the low bits of the IPv6 flow label. */
#define LOOP_ID_AT_IPV4 (ETH_HLEN + __builtin_offsetof(struct iphdr, id))
#define LOOP_ID_AT_IPV6 (ETH_HLEN + __builtin_offsetof(struct ipv6hdr, flow_lbl) + 1)

static __always_inline enum message igmp_message(struct frame f)
{
	struct iphdr ip;
	__u8 type;

	if (!load_slowly(f, ETH_HLEN, &ip, sizeof(ip)))
		return OTHER_MESSAGE;
	if (ip.protocol == IPPROTO_PIM)
		return ANNOUNCEMENT;
	if (!load_slowly(f, ETH_HLEN + ipv4_header_len(&ip), &type, sizeof(type)))
		return OTHER_MESSAGE;

	switch (type) {
	case IGMP_HOST_MEMBERSHIP_REPORT:
	case IGMPV2_HOST_MEMBERSHIP_REPORT:
		return OLD_REPORT;
	case IGMPV3_HOST_MEMBERSHIP_REPORT:
	case IGMP_HOST_LEAVE_MESSAGE:
		return REPORT;
	case IGMP_HOST_MEMBERSHIP_QUERY:
	case IGMP_MRD_ADVERTISEMENT ... IGMP_MRD_TERMINATION:
		return ANNOUNCEMENT;
	}
	return OTHER_MESSAGE;
}

static __always_inline enum message mld_message(struct frame f)
{
	__u32 offset = ETH_HLEN + sizeof(struct ipv6hdr);
	struct ipv6_opt_hdr options;
	__u8 protocol;
	__u8 type;

	if (!load_slowly(f, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, nexthdr), &protocol, sizeof(protocol)))
		return OTHER_MESSAGE;
	if (protocol == IPPROTO_HOPOPTS && load_slowly(f, offset, &options, sizeof(options)))
		offset += ipv6_options_len(&options);
	if (!load_slowly(f, offset, &type, sizeof(type)))
		return OTHER_MESSAGE;

	switch (type) {
	case ICMPV6_MGM_REPORT:
		return OLD_REPORT;
	case ICMPV6_MLD2_REPORT:
	case ICMPV6_MGM_REDUCTION:
		return REPORT;
	}
	return ANNOUNCEMENT;
}

/* message_of takes a frame whose class is CONTROL or NOTICE. */
static __always_inline enum message message_of(struct frame f)
{
	__be16 type;

	if (!load_slowly(f, __builtin_offsetof(struct ethhdr, h_proto), &type, sizeof(type)))
		return OTHER_MESSAGE;
	if (type == bpf_htons(ETH_P_IP))
		return igmp_message(f);
	return type == bpf_htons(ETH_P_IPV6) ? mld_message(f) : OTHER_MESSAGE;
}

/* ring_share returns how full the ring may be for a sighting to go in.
 * So copies cannot crowd out arrivals, nor a loop's storm the echo that shows the loop. */
static __always_inline __u64 ring_share(enum sighting_kind kind)
{
	if (kind == ECHOED)
		return SIGHTINGS_BYTES;
	return kind >= LEFT ? SIGHTINGS_BYTES / 2 : SIGHTINGS_BYTES - SIGHTINGS_BYTES / 8;
}

/* sight gives the daemon a copy of a frame. It returns false, and counts that, if there is no room. */
static __always_inline bool sight(struct frame f, struct config *cfg, __u32 port, enum sighting_kind kind, enum message message)
{
	struct sighting *s = BORROW(sighting_scratch, 0, 1);
	struct __sk_buff *skb = f.ctx;
	__u64 len = captured_len(skb->len);
	bool has_room = len == skb->len && bpf_ringbuf_query(&sightings, BPF_RB_AVAIL_DATA) < ring_share(kind);
	bool sent;

	if (!s)
		return false;

	s->port = port;
	s->origin = kind >= LEFT ? origin_of(cfg, skb) : port;
	s->tpid = skb->vlan_present ? bpf_ntohs((__be16)skb->vlan_proto) : 0;
	s->tci = skb->vlan_tci;
	s->kind = kind;
	s->message = message;
	sent = has_room && load_slowly(f, 0, s->data, len) &&
	       !bpf_ringbuf_output(&sightings, s, __builtin_offsetof(struct sighting, data) + len, 0);
	if (!sent)
		__sync_fetch_and_add(&cfg->rules[port_index(s->origin < MAX_PORTS ? s->origin : port)].missed_sightings, 1);

	GIVE_BACK(s);
	return sent;
}

/* is_echo reports whether a frame is one of the daemon's own, which a loop has brought back. */
static __always_inline bool is_echo(struct frame f, enum family family)
{
	__u32 loop_id_at = family == IPV4 ? LOOP_ID_AT_IPV4 : LOOP_ID_AT_IPV6;
	struct own_frame key word_aligned;

	return load_slowly(f, __builtin_offsetof(struct ethhdr, h_source), key.source, sizeof(key.source)) &&
	       load_slowly(f, loop_id_at, &key.loop_id, sizeof(key.loop_id)) && bpf_map_lookup_elem(&own_frames, &key);
}

static __always_inline bool is_from_daemon(struct __sk_buff *skb, const struct config *cfg, __u32 port)
{
	return skb->sk && bpf_get_socket_cookie(skb) == cfg->sender_cookies[port_index(port)];
}

/* hear_arrival takes a control frame on its way into the bridge. If `takes` is set, the daemon is to forward it. */
static __always_inline int hear_arrival(struct __sk_buff *skb, struct config *cfg, const struct verdict *v, bool takes)
{
	struct frame f = tc_frame(skb);
	enum message message = message_of(f);
	enum sighting_kind kind = takes && v->class == CONTROL ? TAKEN : ARRIVED;
	__u32 port = port_index(v->port);
	bool sighted;

	if (!is_bridge_device(cfg, skb) && is_echo(f, v->stream.family))
		kind = ECHOED;
	sighted = sight(f, cfg, port, kind, message);

	if (kind == ECHOED) /* the bridge must see no query of snoopd's, or it would begin to filter */
		return TC_ACT_SHOT;
	if (kind == TAKEN && sighted)
		skb->tc_index = INDEX_TAKEN;
	else if (skb->tc_index == INDEX_TAKEN) /* by another snoopd, across a veth */
		skb->tc_index = 0;

	/* In a loop these go round as broadcasts do. A probe ends at the snoopd that sent it. */
	if (message != OTHER_MESSAGE && has_port(cfg->looped, port) && exceeds_storm_limit(&cfg->rules[port]))
		return TC_ACT_SHOT;
	return TC_CONTINUE;
}

/* is_policed reports whether a policy or the proxy may stop a control frame that leaves the bridge. */
static __always_inline bool is_policed(const struct config *cfg, const struct __sk_buff *skb, enum family family)
{
	const __u64 *policed = family == IPV4 ? cfg->policed[IPV4] : cfg->policed[IPV6];

	if (is_bridge_device(cfg, skb)) /* where the frame's origin is not known */
		return !is_empty(policed);
	return origin_is_in(cfg, skb, policed);
}

/* is_to_link_local_group reports whether a frame is addressed to a group of 224.0.0.0/24 or of IPv6's link scope. */
static __always_inline bool is_to_link_local_group(struct frame f, enum family family)
{
	struct in6_addr group;

	if (family == IPV4)
		return load_slowly(f, ETH_HLEN + __builtin_offsetof(struct iphdr, daddr), &group, sizeof(__be32)) &&
		       is_local_control_group(group.s6_addr32[0]);
	return load_slowly(f, ETH_HLEN + __builtin_offsetof(struct ipv6hdr, daddr), &group, sizeof(group)) &&
	       ipv6_scope(&group) == IPV6_SCOPE_LINK;
}

/* may_silence reports whether an old report could keep snoopd from hearing a host or a router behind a port. */
static __always_inline bool may_silence(struct frame f, const struct multicast *m, __u32 port, enum family family)
{
	if (!has_port(m->routers, port))
		return true;
	return is_to_link_local_group(f, family); /* routers are found by their own reports of the all-routers group */
}

/* hear_departure takes a control frame on its way out of the bridge. */
static __always_inline int hear_departure(struct __sk_buff *skb, struct config *cfg, __u32 port, __u32 vid,
					  enum class class, const struct stream_key *stream)
{
	const struct multicast *m = multicast_of(&cfg->vlans[vlan_id(vid)], stream);
	struct frame f = tc_frame(skb);
	enum message message;
	bool holds;

	if (skb->tc_index == INDEX_TAKEN)
		return TC_ACT_SHOT;
	if (m->no_snooping || !has_port(cfg->active, port) || is_from_daemon(skb, cfg, port))
		return TC_CONTINUE;

	message = message_of(f);
	if (message == OLD_REPORT && !may_silence(f, m, port, stream->family))
		message = REPORT;

	holds = message == OLD_REPORT;
	if (class == CONTROL && message != OTHER_MESSAGE && is_policed(cfg, skb, stream->family))
		holds = true;
	if (class == CONTROL && message == ANNOUNCEMENT && has_port(m->quiet, port) && origin_of(cfg, skb) < MAX_PORTS)
		holds = true; /* it may be another snoopd's */
	if (is_orphaned(cfg, bpf_ktime_get_coarse_ns()))
		holds = false;

	if (holds || message == ANNOUNCEMENT)
		sight(f, cfg, port, holds ? HELD : LEFT, message);
	return holds ? TC_ACT_SHOT : TC_CONTINUE;
}

/* listen is all that is done to a frame in WATCH mode, while nobody looks. */
static __always_inline int listen(struct frame f, struct config *cfg, bool arrives)
{
	struct __sk_buff *skb = f.ctx;
	struct stream_key stream = {};
	enum message message;
	int port;

	if (!is_multicast_frame(f) || classify_wire(f, &stream) < CONTROL)
		return TC_CONTINUE;

	port = port_of_ifindex(cfg, skb->ifindex);
	if (port < 0 || !has_port(cfg->active, port))
		return TC_CONTINUE;

	/* The bridge's own queries arrive nowhere. They show at the bridge device. */
	message = message_of(f);
	if (arrives || (message == ANNOUNCEMENT && is_bridge_device(cfg, skb)))
		sight(f, cfg, port, arrives ? ARRIVED : LEFT, message);
	return TC_CONTINUE;
}
