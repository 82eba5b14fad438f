/* Reading a frame's headers, and the numbers that are in them. */
#pragma once

#include <linux/icmpv6.h>
#include <linux/if_ether.h>
#include <linux/igmp.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>

#include "portset.h"

/* Reading */

/* A frame at XDP, at tc or at a packet socket. The flags are constants, so each program keeps only its own share of the code. */
struct frame {
	void *ctx;
	bool at_xdp;
	bool at_socket; /* where no byte can be read directly */
};

static __always_inline struct frame xdp_frame(struct xdp_md *ctx)
{
	return (struct frame){ .ctx = ctx, .at_xdp = true };
}

static __always_inline struct frame tc_frame(struct __sk_buff *skb)
{
	return (struct frame){ .ctx = skb, .at_xdp = false };
}

static __always_inline struct frame socket_frame(struct __sk_buff *skb)
{
	return (struct frame){ .ctx = skb, .at_socket = true };
}

static __always_inline void *frame_start(struct frame f)
{
	struct xdp_md *xdp = f.ctx;
	struct __sk_buff *skb = f.ctx;

	return (void *)(long)(f.at_xdp ? xdp->data : skb->data);
}

/* frame_end returns the end of what can be read directly. At tc more of the frame may follow. */
static __always_inline void *frame_end(struct frame f)
{
	struct xdp_md *xdp = f.ctx;
	struct __sk_buff *skb = f.ctx;

	return (void *)(long)(f.at_xdp ? xdp->data_end : skb->data_end);
}

/* Headers are copied and compared in whole words, through these types. */
typedef __u16 __attribute__((may_alias)) raw16;
typedef __u32 __attribute__((may_alias)) raw32;
typedef __u64 __attribute__((may_alias)) raw64;

/* These return a field's address as that of a word. A cast in place would not do: clang would
 * still go by the field's own alignment, and so access a packed struct ethhdr a byte at a time. */
static __always_inline raw16 *as16(void *field)
{
	return field;
}

static __always_inline raw32 *as32(void *field)
{
	return field;
}

static __always_inline raw64 *as64(void *field)
{
	return field;
}

/* The verifier allows only aligned access to the stack, so what load() writes to needs this. */
#define word_aligned __attribute__((aligned(sizeof(__u32))))

/* load_slowly copies any bytes of the frame, by a call into the kernel. It returns false if the frame is too short. */
static __always_inline bool load_slowly(struct frame f, __u32 offset, void *to, __u32 len)
{
	if (f.at_xdp)
		return !bpf_xdp_load_bytes(f.ctx, offset, to, len);
	return !bpf_skb_load_bytes(f.ctx, offset, to, len);
}

/* load is load_slowly for a constant, even number of bytes. It needs no call if they can be read directly. */
static __always_inline bool load(struct frame f, __u32 offset, void *to, const __u32 len)
{
	void *from;

	if (f.at_socket)
		return load_slowly(f, offset, to, len);

	from = frame_start(f) + offset;
	if (from + len > frame_end(f))
		return !f.at_xdp && load_slowly(f, offset, to, len);

	UNROLLED for (__u32 i = 0; i < len / sizeof(raw32); i++)
		((raw32 *)to)[i] = ((raw32 *)from)[i];
	if (len % sizeof(raw32))
		*(raw16 *)(to + len - sizeof(raw16)) = *(raw16 *)(from + len - sizeof(raw16));
	return true;
}

/* Ethernet */

/* A MAC address is handled as a number, whose lowest byte is the address's first. */
#define MAC(a, b, c, d, e, f) \
	((__u64)(a) | (__u64)(b) << 8 | (__u64)(c) << 16 | (__u64)(d) << 24 | (__u64)(e) << 32 | (__u64)(f) << 40)
#define MAC_BITS (8 * ETH_ALEN)
#define MAC_GROUP_BIT MAC(0x01, 0, 0, 0, 0, 0)
#define MAC_BROADCAST MAC(0xff, 0xff, 0xff, 0xff, 0xff, 0xff)
#define MAC_BPDU MAC(0x01, 0x80, 0xc2, 0, 0, 0) /* the first of the 16 addresses that IEEE 802.1 reserves */
#define MAC_RESERVED_RANGE MAC(0, 0, 0, 0, 0, 0x0f)

static __always_inline __u64 mac_number(const __u8 address[ETH_ALEN])
{
	const raw16 *pairs = (const raw16 *)address;

	return pairs[0] | (__u64)pairs[1] << 16 | (__u64)pairs[2] << 32;
}

static __always_inline bool is_group_mac(__u64 mac)
{
	return mac & MAC_GROUP_BIT;
}

static __always_inline bool is_8021_reserved(__u64 mac)
{
	return (mac & ~MAC_RESERVED_RANGE) == MAC_BPDU;
}

/* reserved_index returns which of the reserved addresses this is, from 0 to 15. */
static __always_inline __u32 reserved_index(__u64 mac)
{
	return (mac & MAC_RESERVED_RANGE) / MAC(0, 0, 0, 0, 0, 1);
}

static __always_inline bool is_multicast_frame(struct frame f)
{
	__u16 destination_start word_aligned;

	return load(f, 0, &destination_start, sizeof(destination_start)) && is_group_mac(destination_start);
}

static __always_inline bool is_for_ip_stack(__be16 type)
{
	return type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6) || type == bpf_htons(ETH_P_ARP);
}

/* VLAN tags */

#define VLAN_HLEN 4
#define VLAN_VID_MASK 0xfff

/* What follows an Ethernet header whose type is a TPID. */
struct vlan_hdr {
	__be16 tci;
	__be16 inner_type;
};

static __always_inline bool is_tpid(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

/* vlan_id returns the VID of a TCI. Its mask also shows the verifier that an index into the VLANs is in bounds. */
static __always_inline __u32 vlan_id(__u32 tci)
{
	return tci & VLAN_VID_MASK;
}

/* IPv4 */

#define IPV4_ADDRESS(a, b, c, d) bpf_htonl((__u32)(a) << 24 | (b) << 16 | (c) << 8 | (d))
#define IPV4_ALL_PIM_ROUTERS IPV4_ADDRESS(224, 0, 0, 13)
#define IPV4_FRAGMENT_OFFSET 0x1fff /* in frag_off */
#define IPV4_FRAGMENT_UNIT 8 /* bytes */

static __always_inline __u32 ipv4_header_len(const struct iphdr *ip)
{
	return ip->ihl * sizeof(__u32);
}

static __always_inline bool is_first_fragment(const struct iphdr *ip)
{
	return !(ip->frag_off & bpf_htons(IPV4_FRAGMENT_OFFSET));
}

static __always_inline bool is_ipv4_multicast(__be32 address)
{
	return (address & IPV4_ADDRESS(240, 0, 0, 0)) == IPV4_ADDRESS(224, 0, 0, 0);
}

/* is_local_control_group tests for 224.0.0.0/24, which RFC 4541 2.1.2 has a switch flood. */
static __always_inline bool is_local_control_group(__be32 group)
{
	return (group & IPV4_ADDRESS(255, 255, 255, 0)) == IPV4_ADDRESS(224, 0, 0, 0);
}

/* is_membership_type tells IGMP's queries, reports and leaves from its other messages, such as mtrace's. */
static __always_inline bool is_membership_type(__u8 type)
{
	switch (type) {
	case IGMP_HOST_MEMBERSHIP_QUERY:
	case IGMP_HOST_MEMBERSHIP_REPORT:
	case IGMPV2_HOST_MEMBERSHIP_REPORT:
	case IGMP_HOST_LEAVE_MESSAGE:
	case IGMPV3_HOST_MEMBERSHIP_REPORT:
		return true;
	}
	return false;
}

/* IPv6 */

#define IPV6_MULTICAST_PREFIX 0xff
#define IPV6_SCOPE_MASK 0x0f
#define IPV6_SCOPE_LINK 2
#define IPV6_OPTIONS_UNIT 8 /* bytes */

/* Multicast router discovery, RFC 4286. */
#define MRD_ADVERTISEMENT 151
#define MRD_TERMINATION 153

static __always_inline __u32 ipv6_options_len(const struct ipv6_opt_hdr *options)
{
	return (options->hdrlen + 1) * IPV6_OPTIONS_UNIT;
}

static __always_inline bool is_ipv6_multicast(const struct in6_addr *address)
{
	return address->s6_addr[0] == IPV6_MULTICAST_PREFIX;
}

static __always_inline __u32 ipv6_scope(const struct in6_addr *group)
{
	return group->s6_addr[1] & IPV6_SCOPE_MASK;
}

/* is_ipv6_control_group tests a link-scope group for the IDs that IPv6 itself depends on:
 * those of ff02::/120, and the solicited-node groups ff02::1:ff00:0/104. */
static __always_inline bool is_ipv6_control_group(const struct in6_addr *group)
{
	const __be32 solicited_node = bpf_htonl(0xff000000); /* the prefix's share of the last word */
	const __be32 all_but_last_byte = bpf_htonl(0xffffff00);

	if (group->s6_addr16[1] || group->s6_addr32[1])
		return false;
	if (!group->s6_addr32[2])
		return !(group->s6_addr32[3] & all_but_last_byte);
	return group->s6_addr32[2] == bpf_htonl(1) && (group->s6_addr32[3] & solicited_node) == solicited_node;
}

static __always_inline bool is_mld_type(__u8 type)
{
	return (type >= ICMPV6_MGM_QUERY && type <= ICMPV6_MGM_REDUCTION) || type == ICMPV6_MLD2_REPORT;
}

static __always_inline bool is_router_discovery_type(__u8 type)
{
	return type >= MRD_ADVERTISEMENT && type <= MRD_TERMINATION;
}

/* TCP */

static __always_inline __u32 tcp_header_len(const struct tcphdr *tcp)
{
	return tcp->doff * sizeof(__u32);
}
