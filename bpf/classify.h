/* Finding the class of an IP packet: fdb/frame.go in C. */
#pragma once

#include "headers.h"

/* classify_ipv4 takes the offset of the IP header, and whether the destination MAC is a group address
 * and the broadcast address. It fills in the key of a STREAM. */
static __always_inline enum class classify_ipv4(struct frame f, __u32 offset, bool to_group, bool to_all, struct key6 *key)
{
	struct iphdr ip;
	__u8 type;

	if (!load(f, offset, &ip, sizeof(ip)))
		return PLAIN;

	if (ip.protocol == IPPROTO_IGMP) {
		if (to_group)
			return CONTROL;
		if (is_first_fragment(&ip) && load_slowly(f, offset + ipv4_header_len(&ip), &type, sizeof(type)) &&
		    is_membership_type(type))
			return CONTROL;
	}

	if (!to_group || to_all || !is_ipv4_multicast(ip.daddr))
		return PLAIN;
	if (ip.protocol == IPPROTO_PIM && ip.daddr == IPV4_ALL_PIM_ROUTERS)
		return NOTICE;

	key->group[0] = ip.daddr;
	key->source[0] = ip.saddr;
	return STREAM;
}

/* classify_ipv6 is classify_ipv4 for IPv6. Of the extension headers it skips only hop-by-hop options, which MLD has. */
static __always_inline enum class classify_ipv6(struct frame f, __u32 offset, bool to_group, bool to_all, struct key6 *key)
{
	struct ipv6_opt_hdr options;
	struct ipv6hdr ip;
	enum class in_link_scope;
	__u8 protocol;
	__u8 type;

	if (!load(f, offset, &ip, sizeof(ip)))
		return PLAIN;

	protocol = ip.nexthdr;
	offset += sizeof(ip);
	if (protocol == IPPROTO_HOPOPTS && load_slowly(f, offset, &options, sizeof(options))) {
		protocol = options.nexthdr;
		offset += ipv6_options_len(&options);
	}

	in_link_scope = protocol == IPPROTO_PIM ? NOTICE : STREAM;
	if (protocol == IPPROTO_ICMPV6 && load_slowly(f, offset, &type, sizeof(type))) {
		if (is_mld_type(type))
			return CONTROL;
		if (is_router_discovery_type(type))
			in_link_scope = CONTROL;
	}

	if (!to_group || to_all || !is_ipv6_multicast(&ip.daddr))
		return PLAIN;

	UNROLLED for (int i = 0; i < ADDRESS_WORDS; i++) {
		key->source[i] = ip.saddr.s6_addr32[i];
		key->group[i] = ip.daddr.s6_addr32[i];
	}
	return ipv6_scope(&ip.daddr) == IPV6_SCOPE_LINK ? in_link_scope : STREAM;
}

/* always_floods reports whether a group is never filtered. It is Settings.AlwaysFloods in fdb. */
static __always_inline bool always_floods(const struct config *cfg, const struct stream_key *stream)
{
	const struct in6_addr *group = (const struct in6_addr *)stream->key.group;

	if (stream->family == IPV4)
		return is_local_control_group(stream->key.group[0]);
	if (ipv6_scope(group) != IPV6_SCOPE_LINK)
		return ipv6_scope(group) < IPV6_SCOPE_LINK;
	return !cfg->snoop_link_scope || is_ipv6_control_group(group);
}
