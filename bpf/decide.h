/* The forwarding decision: fdb/decide.go in C. A test compares the two on random frames. */
#pragma once

#include "classify.h"
#include "groups.h"
#include "stations.h"

/* A frame's Ethernet header, with the outer VLAN tag skipped. */
struct link_header {
	__u64 destination;
	__u64 source;
	__u32 len;
	__be16 type;
};

/* read_link_header returns false for a runt. At XDP it puts the outer tag in the verdict. */
static __always_inline bool read_link_header(struct frame f, struct verdict *v, struct link_header *link)
{
	struct ethhdr eth word_aligned;
	struct vlan_hdr tag word_aligned;

	if (!load(f, 0, &eth, sizeof(eth)))
		return false;

	link->destination = mac_number(eth.h_dest);
	link->source = mac_number(eth.h_source);
	link->type = eth.h_proto;
	link->len = sizeof(eth);

	if (f.at_xdp && is_tpid(eth.h_proto) && load(f, sizeof(eth), &tag, sizeof(tag))) {
		v->tpid = bpf_ntohs(eth.h_proto);
		v->tci = bpf_ntohs(tag.tci);
		link->type = tag.inner_type;
		link->len += sizeof(tag);
	}
	return true;
}

/* stays_on_link reports whether a destination is a reserved address that is not forwarded. BPDUs always are. */
static __always_inline bool stays_on_link(const struct config *cfg, __u64 destination)
{
	if (!is_8021_reserved(destination) || destination == MAC_BPDU)
		return false;
	return !((cfg->link_local >> reserved_index(destination)) & 1);
}

/* assign_vlan puts a frame in the VLAN of its tag, or else in its port's untagged VLAN. */
static __always_inline __u32 assign_vlan(const struct config *cfg, struct verdict *v)
{
	__u16 vid = vlan_id(v->tci);

	v->vlan_aware = READ_ONCE(cfg->vlan_aware);
	if (v->vlan_aware && !vid)
		vid = cfg->ports[port_index(v->port)].vlan;

	barrier_var(vid);
	v->vlan = vlan_id(vid);
	return vlan_id(vid);
}

/* vlan_admits is the ingress filter of a VLAN-aware switch. */
static __always_inline bool vlan_admits(const struct vlan *vlan, const struct verdict *v, bool is_bpdu)
{
	if (!has_port(vlan->members, v->port))
		return false;
	if (!v->vlan && !is_bpdu) /* VLAN 0 joins the ports without an untagged VLAN, for their BPDUs alone */
		return false;
	return !v->stacked || vlan_id(v->tci);
}

/* set_reachable_ports gives the verdict every port that the frame may go to at all. */
static __always_inline void set_reachable_ports(const struct config *cfg, const struct vlan *vlan, struct verdict *v)
{
	FOR_EACH_WORD(w)
		v->ports[w] = cfg->active[w] & (cfg->hairpin[w] | ~port_bit(v->port, w));
	if (has_port(cfg->isolated, v->port))
		remove_ports(v->ports, cfg->isolated);
	if (!v->vlan_aware)
		return;

	keep_ports(v->ports, vlan->members);
	if (v->stacked) /* taking the outer tag off would let the inner one pick a VLAN */
		remove_ports(v->ports, vlan->untagged);
}

/* classify returns a frame's class by its headers alone, and fills in the stream's family and addresses. */
static __always_inline enum class classify(struct frame f, const struct link_header *link, struct stream_key *stream)
{
	bool to_group = is_group_mac(link->destination);
	bool to_all = link->destination == MAC_BROADCAST;

	if (link->destination == MAC_BPDU)
		return NOTICE;
	if (link->type == bpf_htons(ETH_P_IP))
		return classify_ipv4(f, link->len, to_group, to_all, &stream->key);
	if (link->type != bpf_htons(ETH_P_IPV6))
		return PLAIN;

	stream->family = IPV6;
	return classify_ipv6(f, link->len, to_group, to_all, &stream->key);
}

/* is_orphaned reports whether the daemon's heartbeat is overdue, so that the group table is out of date. */
static __always_inline bool is_orphaned(const struct config *cfg, __u64 now)
{
	return cfg->deadline && now > cfg->deadline;
}

/* control_class returns the class that an IGMP or MLD message is handled as. */
static __always_inline enum class control_class(const struct config *cfg, const struct multicast *m, bool orphaned)
{
	if (orphaned) /* on a Linux bridge the daemon is only slow, or its programs would be gone */
		return cfg->bridge_mode ? NOTICE : PLAIN;
	return m->no_snooping ? PLAIN : CONTROL;
}

/* decide completes a verdict, in which the caller has set the port and, at tc, the outer tag. */
static __always_inline void decide(struct frame f, struct config *cfg, struct verdict *v)
{
	const struct port_rules *rules = &cfg->rules[port_index(v->port)];
	const struct vlan *vlan;
	struct link_header link;
	enum class class;
	bool orphaned;
	bool flooded;
	__u32 vid;
	__u64 now;

	if (!read_link_header(f, v, &link)) {
		v->drop = DROP_RUNT;
		return;
	}
	if (is_group_mac(link.source)) {
		v->drop = DROP_BAD_SOURCE;
		return;
	}

	v->stacked = is_tpid(link.type);
	if (stays_on_link(cfg, link.destination)) {
		v->vlan = vlan_id(v->tci);
		v->drop = DROP_LINK_LOCAL;
		v->for_kernel = !v->stacked && !is_for_ip_stack(link.type);
		return;
	}

	vid = assign_vlan(cfg, v);
	vlan = &cfg->vlans[vid];
	if (v->vlan_aware && !vlan_admits(vlan, v, link.destination == MAC_BPDU)) {
		v->drop = DROP_VLAN;
		return;
	}
	set_reachable_ports(cfg, vlan, v);

	now = bpf_ktime_get_coarse_ns();
	if (link.source && !rules->no_learning)
		learn(cfg, v, station_key(link.source, vid), now);

	v->stream.key.vlan = vid;
	class = classify(f, &link, &v->stream);

	orphaned = is_orphaned(cfg, now); /* multicast is then flooded */
	if (class == CONTROL)
		class = control_class(cfg, multicast_of(vlan, &v->stream), orphaned);
	v->class = class;
	if (class == CONTROL) {
		clear_ports(v->ports);
		return;
	}

	flooded = class != NOTICE;
	v->filtered = class == STREAM && !orphaned && !always_floods(cfg, &v->stream);
	if (v->filtered)
		flooded = !keep_listeners(cfg, vlan, v);
	else if (class == STREAM && orphaned) /* it may have listeners, so the storm limit spares it */
		flooded = always_floods(cfg, &v->stream);
	else if (!is_group_mac(link.destination))
		flooded = !forward_to_station(cfg, v, station_key(link.destination, vid), now);

	if (is_empty(v->ports) && !v->drop && class != NOTICE)
		v->drop = DROP_NO_LISTENER;
	if (has_port(cfg->looped, v->port) && overlaps(cfg->looped, v->ports))
		flooded = true;
	v->limited = flooded && !v->drop && rules->storm_limit;
}

/* daemon_gets_frame reports whether the daemon gets the frame or a copy of it: its class is CONTROL or NOTICE. */
static __always_inline bool daemon_gets_frame(const struct verdict *v)
{
	return v->class >= CONTROL;
}

/* egress_tpid and egress_tci give the tag with which a frame leaves a tagged port of a VLAN-aware switch. */
static __always_inline __u16 egress_tpid(const struct verdict *v)
{
	return v->tpid ?: ETH_P_8021Q;
}

static __always_inline __u16 egress_tci(const struct verdict *v)
{
	return v->tci | v->vlan;
}

/* tag_is_foreign reports whether a Linux bridge does not switch a tagged frame by its outer tag:
 * a VLAN device on the member takes it first, or the bridge filters by another TPID. */
static __always_inline bool tag_is_foreign(const struct config *cfg, const struct verdict *v)
{
	__u32 tci = v->tci;

	barrier_var(tci);
	if (has_port(cfg->vlans[vlan_id(tci)].diverted, v->port))
		return true;
	return v->vlan_aware && v->tpid != cfg->bridge_tpid;
}

/* defer_to_bridge amends a verdict on a Linux bridge, which keeps all but filtered streams and control frames. */
static __always_inline void defer_to_bridge(const struct config *cfg, struct verdict *v)
{
	bool is_snooped = has_port(cfg->active, v->port) && (v->filtered || daemon_gets_frame(v));

	if (v->tpid && tag_is_foreign(cfg, v))
		is_snooped = false;

	v->for_kernel = !is_snooped;
	if (!is_snooped || !v->filtered)
		clear_ports(v->ports);
}

/* exceeds_storm_limit counts a frame against its port's limit. It is Table.Police in fdb. */
static __always_inline bool exceeds_storm_limit(struct port_rules *rules)
{
	__u64 now = bpf_ktime_get_coarse_ns();

	if (now >= rules->storm_until) {
		rules->storm_until = now + NS_PER_SECOND;
		rules->storm_count = 0;
	}
	if (__sync_fetch_and_add(&rules->storm_count, 1) < rules->storm_limit)
		return false;

	__sync_fetch_and_add(&rules->storm_drops, 1);
	return true;
}

/* apply_mtus removes the ports whose MTU is too small for a frame of len bytes, and counts a drop for each. */
__noinline int apply_mtus(struct verdict *v, __u32 len)
{
	const struct config *cfg = singleton(&config);
	struct counters *c = singleton(&counters);
	__u32 payload;

	if (!v || !cfg || !c)
		return 0;

	payload = len - ETH_HLEN - (v->stacked ? VLAN_HLEN : 0);
	FOR_EACH_WORD(w) {
		FOR_EACH_PORT_IN_WORD(port, v->ports, w) {
			__u64 too_big = is_less(cfg->ports[port].mtu, payload);

			barrier_var(too_big);
			c->ports[port].drops[DROP_TOO_BIG] += too_big;
			v->ports[w] &= ~(too_big << (port % WORD_BITS));
		}
	}
	return 0;
}
