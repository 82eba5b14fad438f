/* The forwarding decision: fdb/frame.go and fdb/decide.go in C. A test holds
 * the two against each other. Words are read little-endian. */
#pragma once

#include <linux/errno.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <bpf/bpf_endian.h>

#include "portset.h"

#define TAG_LEN 4
#define VID_MASK 0xfff
#define ICMPV6 58
#define AGEING_NS 300000000000LL
#define REFRESH_NS 250000000LL

/* A frame at XDP or at tc. xdp is a constant, so each program keeps only its own half. */
struct frame {
	void *ctx;
	bool xdp;
};

static __always_inline bool load_slowly(struct frame f, __u32 at, void *to, __u32 len)
{
	return !(f.xdp ? bpf_xdp_load_bytes(f.ctx, at, to, len) : bpf_skb_load_bytes(f.ctx, at, to, len));
}

/* load reads a constant, even number of bytes. */
static __always_inline bool load(struct frame f, __u32 at, __u32 *to, const __u32 len)
{
	struct xdp_md *xdp = f.ctx;
	struct __sk_buff *skb = f.ctx;
	void *data = (void *)(long)(f.xdp ? xdp->data : skb->data) + at;
	void *end = (void *)(long)(f.xdp ? xdp->data_end : skb->data_end);

	if (data + len > end)
		return !f.xdp && load_slowly(f, at, to, len);
	_Pragma("unroll") for (__u32 i = 0; i < len / 4; i++) to[i] = ((__u32 *)data)[i];
	if (len % 4)
		to[len / 4] = ((__u16 *)data)[len / 2 - 1];
	return true;
}

static __always_inline bool is_tpid(__u16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline bool is_for_ip_stack(__u16 type)
{
	return type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6) || type == bpf_htons(ETH_P_ARP);
}

static __always_inline enum class classify4(struct frame f, __u32 at, bool to_group, bool to_all, struct key6 *key)
{
	__u32 ip[5];
	__u8 protocol, type;

	if (!load(f, at, ip, sizeof(ip)))
		return PLAIN;
	protocol = ip[2] >> 8;
	if (protocol == IPPROTO_IGMP) {
		if (to_group)
			return CONTROL;
		if (!(ip[1] >> 16 & bpf_htons(0x1fff)) && load_slowly(f, at + (ip[0] & 0xf) * 4, &type, 1) &&
		    (type == 0x11 || type == 0x12 || type == 0x16 || type == 0x17 || type == 0x22))
			return CONTROL;
	}
	if (!to_group || to_all || (ip[4] & 0xf0) != 0xe0)
		return PLAIN;
	if (protocol == IPPROTO_PIM && ip[4] == bpf_htonl(0xe000000d))
		return NOTICE;
	key->group[0] = ip[4];
	key->source[0] = ip[3];
	return STREAM;
}

static __always_inline enum class classify6(struct frame f, __u32 at, bool to_group, bool to_all, struct key6 *key)
{
	__u32 ip[10];
	__u8 next, option[2], type;
	bool announces;

	if (!load(f, at, ip, sizeof(ip)))
		return PLAIN;
	next = ip[1] >> 16;
	at += sizeof(ip);
	if (next == 0 && load_slowly(f, at, option, 2)) {
		next = option[0];
		at += 8 + option[1] * 8;
	}
	announces = next == IPPROTO_PIM;
	if (next == ICMPV6 && load_slowly(f, at, &type, 1)) {
		if ((type >= 130 && type <= 132) || type == 143)
			return CONTROL;
		announces = type >= 151 && type <= 153;
	}
	if (!to_group || to_all || (ip[6] & 0xff) != 0xff)
		return PLAIN;
	_Pragma("unroll") for (int i = 0; i < 4; i++)
	{
		key->source[i] = ip[2 + i];
		key->group[i] = ip[6 + i];
	}
	return announces && (ip[6] >> 8 & 0xf) == 2 ? NOTICE : STREAM;
}

static __always_inline bool always_floods(const struct config *cfg, const struct stream_key *s)
{
	const __u32 *g = s->key.group;
	__u32 scope = g[0] >> 8 & 0xf;

	if (!s->family)
		return (g[0] & 0xffffff) == 224;
	if (scope != 2)
		return scope < 2;
	if (!cfg->snoop_link_scope)
		return true;
	if (g[0] >> 16 || g[1])
		return false;
	return g[2] ? g[2] == bpf_htonl(1) && (g[3] & 0xff) == 0xff : !(g[3] & 0xffffff);
}

static __always_inline struct entry *find_group(const struct stream_key *s, bool with_source)
{
	struct key6 k6 = { s->key.vlan, with_source };

	if (!s->family) {
		struct key4 k4 = { s->key.vlan, with_source, s->key.group[0], with_source ? s->key.source[0] : 0 };

		return bpf_map_lookup_elem(&groups4, &k4);
	}
	_Pragma("unroll") for (int i = 0; i < 4; i++)
	{
		k6.group[i] = s->key.group[i];
		k6.source[i] = with_source ? s->key.source[i] : 0;
	}
	return bpf_map_lookup_elem(&groups6, &k6);
}

/* fence orders the reads before it and after it. On arm64 a compiler barrier does not. */
static __always_inline void fence(void)
{
	__u64 unused = 0;

	__sync_lock_test_and_set(&unused, 1);
	asm volatile("" : : "r"(&unused) : "memory");
}

/* The kernel reuses a deleted hash element at once, and a stream takes two
 * lookups, so a reading that spans a change is made again and added.
 * It returns whether a member or a router is among the ports. */
static __always_inline bool keep_listeners(const struct config *cfg, const struct multicast *m, struct verdict *v)
{
	__u64 wanted[WORDS] = {}, asked = 0;

	_Pragma("nounroll") for (int try = 0; try < 3; try++)
	{
		__u32 version = *(volatile __u32 *)&cfg->version;
		struct entry *e, *source = NULL;

		fence();
		EACH_WORD(w) wanted[w] |= ~m->filtered[w];
		asked |= common(v->ports, m->routers);
		e = find_group(&v->stream, false);
		if (e && e->has_sources)
			source = find_group(&v->stream, true);
		if (!e) {
			EACH_WORD(w) wanted[w] |= m->unregistered[w];
		} else if (!source) {
			EACH_WORD(w) wanted[w] |= e->ports[w];
			asked |= common(v->ports, e->ports);
		} else {
			EACH_WORD(w)
			{
				__u64 members = (e->ports[w] & ~source->blocked[w]) | source->ports[w];

				wanted[w] |= members;
				asked |= v->ports[w] & members;
			}
		}
		fence();
		if (version == *(volatile __u32 *)&cfg->version)
			break;
	}
	EACH_WORD(w) v->ports[w] &= wanted[w];
	return asked;
}

/* announce_move tells the daemon, unless it has yet to take the same news of this port. */
static __always_inline void announce_move(struct config *cfg, const struct verdict *v)
{
	struct port *to = &cfg->ports[v->port & 0xff];
	struct move move = { v->port, v->vlan };

	if (*(volatile __u32 *)&to->moved == v->vlan + 1)
		return;
	to->moved = v->vlan + 1;
	if (bpf_ringbuf_output(&moves, &move, sizeof(move), 0))
		to->moved = 0;
}

static __always_inline void learn(struct config *cfg, struct verdict *v, __u64 key, __u64 now)
{
	__u32 place = v->port | (__u32)cfg->ports[v->port & 0xff].epoch << 16;
	struct station *st = bpf_map_lookup_elem(&stations, &key);

	if (!st) {
		struct station fresh = { now, place };
		int err = bpf_map_update_elem(&stations, &key, &fresh, BPF_NOEXIST);

		v->not_learned = err == -E2BIG;
		if (err)
			return;
	} else {
		__s64 age = now - st->seen;

		if (age > REFRESH_NS)
			st->seen = now;
		if (st->place == place && age < AGEING_NS)
			return;
		if ((st->place ^ place) & 0xff)
			announce_move(cfg, v);
		st->place = place;
		__sync_fetch_and_add(&cfg->version, 1); /* so that its flows at the old place can move it back */
	}
	__sync_fetch_and_add(&cfg->unicast_version, 1);
}

/* unicast returns whether the destination's place decided. */
static __always_inline bool unicast(const struct config *cfg, struct verdict *v, __u64 key, __u64 now)
{
	struct station *st = bpf_map_lookup_elem(&stations, &key);
	__u32 place, port;

	if (!st)
		return false;
	place = *(volatile __u32 *)&st->place;
	port = place & 0xff;
	if ((__s64)(now - st->seen) >= AGEING_NS || place >> 16 != cfg->ports[port].epoch)
		return false;
	if (port != v->port && has(v->ports, port)) {
		EACH_WORD(w) v->ports[w] = bit(port, w);
		return true;
	}
	if (port == v->port)
		v->drop = DROP_SAME_PORT;
	else if (has(cfg->isolated, v->port) && has(cfg->isolated, port))
		v->drop = DROP_ISOLATED;
	else
		return false;
	EACH_WORD(w) v->ports[w] = 0;
	return true;
}

/* decide completes v, of which the caller has set port and, at tc, the tag. */
static __always_inline void decide(struct frame f, struct config *cfg, struct verdict *v)
{
	__u32 eth[4], at = ETH_HLEN;
	__u64 dst, src, now;
	const struct port_rules *rules = &cfg->rules[v->port & 0xff];
	const struct vlan *vlan;
	bool reserved, bpdu, to_group, to_all, orphaned, flooded;
	__u16 type, vid;
	enum class class = PLAIN;

	v->drop = DROP_RUNT;
	if (!load(f, 0, eth, ETH_HLEN))
		return;
	type = eth[3];
	if (f.xdp && is_tpid(type) && load(f, ETH_HLEN, &eth[3], TAG_LEN)) {
		v->tpid = bpf_ntohs(type);
		v->tci = bpf_ntohs((__u16)eth[3]);
		type = eth[3] >> 16;
		at += TAG_LEN;
	}
	dst = eth[0] | (__u64)(eth[1] & 0xffff) << 32;
	src = eth[1] >> 16 | (__u64)eth[2] << 16;
	v->drop = DROP_BAD_SOURCE;
	if (src & 1)
		return;
	reserved = (dst & 0xf0ffffffffff) == 0xc28001;
	bpdu = dst == 0xc28001;
	v->stacked = is_tpid(type);
	v->vlan = v->tci & VID_MASK;
	v->drop = DROP_LINK_LOCAL;
	if (reserved && !bpdu && !(cfg->link_local >> (dst >> 40 & 0xf) & 1)) {
		v->for_box = !v->stacked && !is_for_ip_stack(type);
		return;
	}

	v->vlan_aware = *(volatile __u8 *)&cfg->vlan_aware;
	vid = v->tci & VID_MASK;
	if (v->vlan_aware && !vid)
		vid = cfg->ports[v->port & 0xff].vlan;
	barrier_var(vid);
	vid &= VID_MASK;
	vlan = &cfg->vlans[vid];
	v->vlan = vid;
	v->drop = DROP_VLAN;
	if (v->vlan_aware && (!has(vlan->members, v->port) || (!vid && !bpdu) || (v->stacked && !(v->tci & VID_MASK))))
		return;
	v->drop = NOT_DROPPED;

	EACH_WORD(w) v->ports[w] = cfg->active[w] & (cfg->hairpin[w] | ~bit(v->port, w));
	if (has(cfg->isolated, v->port))
		EACH_WORD(w) v->ports[w] &= ~cfg->isolated[w];
	if (v->vlan_aware) {
		EACH_WORD(w) v->ports[w] &= vlan->members[w];
		if (v->stacked)
			EACH_WORD(w) v->ports[w] &= ~vlan->untagged[w];
	}

	now = bpf_ktime_get_coarse_ns();
	if (src && !rules->no_learning)
		learn(cfg, v, src | (__u64)vid << 48, now);

	to_group = dst & 1;
	to_all = dst == 0xffffffffffff;
	v->stream.key.vlan = vid;
	if (bpdu) {
		class = NOTICE;
	} else if (type == bpf_htons(ETH_P_IP)) {
		class = classify4(f, at, to_group, to_all, &v->stream.key);
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		v->stream.family = 1;
		class = classify6(f, at, to_group, to_all, &v->stream.key);
	}
	/* With no daemon the table is frozen, so be a plain switch. */
	orphaned = cfg->deadline && now > cfg->deadline;
	if (class == CONTROL && orphaned && cfg->bridged)
		class = NOTICE; /* the daemon is only slow, or its programs would be gone */
	if (class == CONTROL && (orphaned || vlan->multicast[v->stream.family & 1].no_snooping))
		class = PLAIN;
	v->class = class;

	if (class == CONTROL) {
		EACH_WORD(w) v->ports[w] = 0;
		return;
	}
	flooded = class != NOTICE;
	v->filtered = class == STREAM && !orphaned && !always_floods(cfg, &v->stream);
	if (v->filtered)
		flooded = !keep_listeners(cfg, &vlan->multicast[v->stream.family & 1], v);
	else if (class == STREAM && orphaned) /* it may have been joined */
		flooded = always_floods(cfg, &v->stream);
	else if (!to_group)
		flooded = !unicast(cfg, v, dst | (__u64)vid << 48, now);
	if (empty(v->ports) && !v->drop && class != NOTICE)
		v->drop = DROP_NO_LISTENER;
	if (has(cfg->looped, v->port) && overlap(cfg->looped, v->ports))
		flooded = true;
	v->limited = flooded && !v->drop && rules->storm_limit;
}

/* defer_to_bridge amends a verdict on a Linux bridge, which switches all that snoopd has no say in. */
static __always_inline void defer_to_bridge(const struct config *cfg, struct verdict *v)
{
	__u32 vid = v->tci;
	bool ours = has(cfg->active, v->port) && (v->filtered || v->class >= CONTROL);

	barrier_var(vid);
	if (v->tpid && (has(cfg->vlans[vid & VID_MASK].diverted, v->port) || (v->vlan_aware && v->tpid != cfg->bridge_tpid)))
		ours = false;
	v->for_box = !ours;
	if (!ours || !v->filtered)
		EACH_WORD(w) v->ports[w] = 0;
}

/* decide_listeners gives v every port that wants the frame, wherever it came in. */
static __always_inline void decide_listeners(struct frame f, const struct config *cfg, struct verdict *v, __u32 vid)
{
	__u32 eth[4];

	EACH_WORD(w) v->ports[w] = ~0ULL;
	if (!load(f, 0, eth, ETH_HLEN))
		return;
	v->stream.key.vlan = vid;
	v->stream.family = (__u16)eth[3] == bpf_htons(ETH_P_IPV6);
	if (v->stream.family)
		v->class = classify6(f, ETH_HLEN, eth[0] & 1, false, &v->stream.key);
	else if ((__u16)eth[3] == bpf_htons(ETH_P_IP))
		v->class = classify4(f, ETH_HLEN, eth[0] & 1, false, &v->stream.key);
	if (v->class == STREAM && !always_floods(cfg, &v->stream)) /* a firewall may have rewritten it */
		keep_listeners(cfg, &cfg->vlans[vid].multicast[v->stream.family & 1], v);
}

/* past_storm_limit is Table.Police in fdb/storm.go. */
static __always_inline bool past_storm_limit(struct port_rules *rules)
{
	__u64 now = bpf_ktime_get_coarse_ns();

	if (now >= rules->storm_until) {
		rules->storm_until = now + 1000000000;
		rules->storm_count = 0;
	}
	if (__sync_fetch_and_add(&rules->storm_count, 1) < rules->storm_limit)
		return false;
	__sync_fetch_and_add(&rules->storm_drops, 1);
	return true;
}

/* fit takes out the ports whose MTU is too small for a frame of len, and counts for each. */
__noinline int fit(struct verdict *v, __u32 len)
{
	const struct config *cfg = only(&config);
	struct counters *c = only(&counters);
	__u32 payload;

	if (!v || !cfg || !c)
		return 0;
	payload = len - ETH_HLEN - (v->stacked ? TAG_LEN : 0);
	EACH_PORT(port, v->ports)
	{
		__u64 over = ((__u64)cfg->ports[port].mtu - payload) >> 63;

		barrier_var(over);
		c->ports[port].drops[DROP_TOO_BIG] += over;
		v->ports[w_] &= ~(over << (port & 63));
	}
	return 0;
}
