/* How a frame is carried at tc. */
#pragma once

#include <linux/pkt_cls.h>

#include "count.h"
#include "fan.h"
#include "flow.h"
#include "watch.h"

/* Control frames go up behind a tag of this VID. See hand_up. */
#define WRAP_VID 0xfff

/* What goes to the bridge device is for the box, so it must arrive there and not leave. */
static __always_inline __u64 direction(const struct config *cfg, __u32 ifindex)
{
	return ifindex == cfg->bridge ? BPF_F_INGRESS : 0;
}

static __always_inline void clone_to(struct __sk_buff *skb, const struct config *cfg, struct counters *c, __u32 port, __u32 len)
{
	__u32 ifindex = cfg->ports[port].ifindex;

	if (bpf_clone_redirect(skb, ifindex, direction(cfg, ifindex)))
		c->ports[port].drops[DROP_TX_ERROR]++;
	else
		count_tx(c, port, len);
}

/* copy_to sends a clone to each port of set. It is static, because a kernel
 * without BTF rejects a global function that takes the context. */
static __noinline int copy_to(struct __sk_buff *skb, struct port_set *set, __u32 len)
{
	const struct config *cfg = only(&config);
	struct counters *c = only(&counters);

	if (!cfg || !c)
		return 0;
	EACH_PORT(port, set->words) clone_to(skb, cfg, c, port, len);
	return 0;
}

static __always_inline bool set_tag(struct __sk_buff *skb, __u16 tpid, __u16 tci)
{
	if (skb->vlan_present && tpid && skb->vlan_tci == tci)
		return true;
	if (skb->vlan_present && bpf_skb_vlan_pop(skb))
		return false;
	return !tpid || !bpf_skb_vlan_push(skb, bpf_htons(tpid), tci);
}

static __always_inline bool set_vlan(struct __sk_buff *skb, const struct verdict *v, bool tagged)
{
	return set_tag(skb, tagged ? v->tpid ?: ETH_P_8021Q : 0, v->tci | v->vlan);
}

/* hand_up gives a frame to the daemon's socket. A socket for all protocols
 * would tax every data frame, and one for IP would lose the tag and share the
 * frame with the box's own stack. So push two tags: the kernel strips the
 * outer one, and delivers an 802.1Q frame that only the daemon listens for. */
static __always_inline int hand_up(struct __sk_buff *skb)
{
	const __u16 tpid = bpf_htons(ETH_P_8021Q);

	if (bpf_skb_vlan_push(skb, tpid, WRAP_VID) || bpf_skb_vlan_push(skb, tpid, WRAP_VID))
		return TC_ACT_SHOT;
	return TC_ACT_OK;
}

/* segment_len is Frame.Size in fdb/frame.go, with the Ethernet header. */
static __always_inline __u32 segment_len(struct __sk_buff *skb)
{
	struct frame f = { skb, false };
	__u32 head[4], len = ETH_HLEN, protocol = 0;

	if (load(f, ETH_HLEN - 2, head, 12)) {
		if ((__u16)head[0] == bpf_htons(ETH_P_IP)) {
			len += (head[0] >> 16 & 0xf) * 4;
			protocol = head[2] >> 24;
			if (protocol == IPPROTO_UDP && skb->gso_size % 8 == 0)
				protocol = 0;
		} else if ((__u16)head[0] == bpf_htons(ETH_P_IPV6)) {
			len += 40;
			protocol = head[2] & 0xff;
		}
	}
	if (protocol == IPPROTO_UDP)
		len += 8;
	else if (protocol == IPPROTO_TCP && load(f, len + 12, head, 2))
		len += (head[0] >> 4 & 0xf) * 4;
	len += skb->gso_size;
	return len < skb->len ? len : skb->len;
}

/* A frame from a socket on this box still belongs to it. Sent on as it is, it would
 * give the sender a second transmit timestamp, and block it while it waits in a slow
 * port's queue. A clone belongs to nobody. TCP paces itself by that wait, to one host. */
static __always_inline bool needs_clone(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;

	return sk && (sk = bpf_sk_fullsock(sk)) && sk->protocol != IPPROTO_TCP;
}

static __always_inline __u32 wire_len(struct __sk_buff *skb)
{
	return skb->gso_size ? segment_len(skb) : skb->len;
}

/* find_flow_tc returns the verdict on a frame whose outer tag the kernel has taken out. */
static __always_inline struct flow *find_flow_tc(struct __sk_buff *skb, struct config *cfg, __u32 port, __u16 tpid, __u16 tci)
{
	struct flow *flow = find_flow((struct frame){ skb, false }, cfg, port, tpid, tci, skb->len);
	__u32 len = wire_len(skb);

	if (flow && len > cfg->min_mtu + ETH_HLEN)
		fit_flow(flow, len);
	return flow;
}

/* admit is find_flow_tc for a frame as it arrives. */
static __always_inline struct flow *admit(struct __sk_buff *skb, struct config *cfg, __u32 port)
{
	__u16 tpid = 0, tci = 0;

	if (skb->vlan_present) {
		tpid = bpf_ntohs((__u16)skb->vlan_proto);
		tci = skb->vlan_tci;
	}
	return find_flow_tc(skb, cfg, port, tpid, tci);
}

static __always_inline void count_rx_tc(struct __sk_buff *skb, struct config *cfg, struct counters *c, struct verdict *v)
{
	count_rx(cfg, c, v);
	if (cfg->watching)
		watch((struct frame){ skb, false }, cfg, v, skb->gso_size && skb->gso_segs ? skb->gso_segs : 1, wire_len(skb));
}

/* deliver sends a frame to the ports of its verdict, and a notice to the daemon too. */
static __always_inline int deliver(struct __sk_buff *skb, struct config *cfg, struct counters *c, struct flow *flow)
{
	struct verdict *v = &flow->verdict;
	struct port_set ports;
	__u32 len, ifindex, fan;
	int port;

	/* The frame itself goes to the first port, last, where that can save a clone. */
	port = flow->first;
	len = v->len + tag_len(v);
	if (!v->vlan_aware && !flow->several && v->class != NOTICE)
		goto redirect;
	EACH_WORD(w) ports.words[w] = v->ports[w];
	if (v->vlan_aware) {
		const __u64 *untagged = cfg->vlans[v->vlan & VID_MASK].untagged;
		bool tagged = !has(untagged, port);
		struct port_set others; /* those that take it the other way than the first port */

		EACH_WORD(w) others.words[w] = ports.words[w] & (tagged ? untagged[w] : ~untagged[w]);
		if (!empty(others.words)) {
			if (!set_vlan(skb, v, !tagged))
				goto failed;
			EACH_WORD(w) ports.words[w] &= ~others.words[w];
			len = v->len + (tagged ? 0 : TAG_LEN);
			fan_out(skb, &others, len, NULL);
			copy_to(skb, &others, len);
		}
		if (!set_vlan(skb, v, tagged))
			goto failed;
		len = v->len + (tagged ? TAG_LEN : 0);
	}
	if (v->class == NOTICE) {
		copy_to(skb, &ports, len);
		if (set_tag(skb, v->tpid, v->tci))
			return hand_up(skb);
		goto failed;
	}
	if (take_known_fan(cfg, flow, len))
		return bpf_redirect(flow->fan_device, 0);
	fan = fan_out(skb, &ports, len, flow);
	if (empty(ports.words))
		return fan ? bpf_redirect(fan, 0) : TC_ACT_SHOT;
	if (fan) {
		copy_to(skb, &ports, len);
		return bpf_redirect(fan, 0);
	}
	port = first_port(ports.words);
	EACH_WORD(w) ports.words[w] &= ~bit(port, w);
	if (!empty(ports.words))
		copy_to(skb, &ports, len);
redirect:
	barrier_var(port);
	port &= 0xff;
	if (needs_clone(skb)) {
		clone_to(skb, cfg, c, port, len);
		return TC_ACT_SHOT;
	}
	count_tx(c, port, len);
	ifindex = cfg->ports[port].ifindex;
	return bpf_redirect(ifindex, direction(cfg, ifindex));
failed:
	c->ports[v->port & 0xff].drops[DROP_TX_ERROR]++;
	return TC_ACT_SHOT;
}
