/* What a frame is on the wire of a Linux bridge's port, whichever way it goes. */
#pragma once

#include "tc.h"

/* Lets the next tc filter, and then the kernel, have the frame. */
#define TC_CONTINUE TC_ACT_UNSPEC

/* The bridge device is this machine's own port, with its hooks the other way round:
 * a frame at its egress comes from the local stack, and a frame at its ingress goes there. */
static __always_inline bool is_bridge_device(const struct config *cfg, const struct __sk_buff *skb)
{
	return skb->ifindex == cfg->bridge_ifindex;
}

/* origin_of returns the port by which a frame that leaves the bridge came in, or FROM_LOCAL or FROM_UNKNOWN. */
static __always_inline __u32 origin_of(const struct config *cfg, const struct __sk_buff *skb)
{
	int port;

	if (is_bridge_device(cfg, skb)) /* the kernel has overwritten ingress_ifindex */
		return FROM_UNKNOWN;
	if (!skb->ingress_ifindex)
		return FROM_LOCAL;

	port = port_of_ifindex(cfg, skb->ingress_ifindex);
	return port < 0 ? FROM_UNKNOWN : port;
}

/* origin_is_in reports whether a frame that leaves by a member came in by one of a set of ports.
 * One that came by no member counts as the bridge device's. */
static __always_inline bool origin_is_in(const struct config *cfg, const struct __sk_buff *skb, const __u64 *ports)
{
	int origin = origin_of(cfg, skb);

	if (origin >= MAX_PORTS)
		origin = port_of_ifindex(cfg, cfg->bridge_ifindex);
	return origin >= 0 && has_port(ports, origin);
}

/* wire_vlan returns the VLAN in which the hosts on a port's wire see a frame, which is the VLAN of their reports too.
 * It returns -1 for a tag that the bridge does not switch by. */
static __always_inline int wire_vlan(const struct config *cfg, const struct __sk_buff *skb, __u32 port)
{
	__u32 vid = 0;

	if (skb->vlan_present) {
		vid = vlan_id(skb->vlan_tci);
		if (has_port(cfg->vlans[vid].diverted, port))
			return -1;
		if (cfg->vlan_aware && bpf_ntohs((__be16)skb->vlan_proto) != cfg->bridge_tpid)
			return -1;
	}
	if (cfg->vlan_aware && !vid)
		vid = cfg->ports[port_index(port)].vlan;

	barrier_var(vid);
	return vlan_id(vid);
}

/* classify_wire is classify for a frame at tc or at a socket.
 * A bridge's mcast_to_unicast gives a stream a unicast MAC address, so that does not keep it from being a STREAM. */
static __always_inline enum class classify_wire(struct frame f, struct stream_key *stream)
{
	struct link_header link;
	enum class class;
	bool is_unicast;

	if (!read_link_header(f, NULL, &link))
		return PLAIN;

	is_unicast = !is_group_mac(link.destination);
	link.destination |= MAC_GROUP_BIT;

	class = classify(f, &link, stream);
	return is_unicast && class != STREAM ? PLAIN : class;
}
