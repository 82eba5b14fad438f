//go:build ignore

/* The entry points. tc can carry any frame. XDP carries those that it can send
 * as one redirect, and passes the rest up to tc, which is attached behind it. */

#include <linux/pkt_cls.h>

#include "flow.h"

/* Control frames go up behind a tag of this VID. See hand_up. */
#define WRAP_VID 0xfff

static __always_inline __u32 tag_len(const struct verdict *v)
{
	return v->tpid ? TAG_LEN : 0;
}

static __always_inline void count_stream(struct verdict *v, __u32 packets)
{
	struct traffic none = {}, *t;

	v->stream.port = v->port;
	t = bpf_map_lookup_elem(&streams, &v->stream);
	if (!t) {
		bpf_map_update_elem(&streams, &v->stream, &none, BPF_NOEXIST);
		t = bpf_map_lookup_elem(&streams, &v->stream);
	}
	if (t) {
		__sync_fetch_and_add(&t->packets, packets);
		__sync_fetch_and_add(&t->bytes, v->len + tag_len(v));
	}
}

static __always_inline void count_rx(struct config *cfg, struct counters *c, struct verdict *v, __u32 packets)
{
	struct port_counters *in = &c->ports[v->port & 0xff];
	__u64 drop = v->drop;

	in->rx_frames++;
	in->rx_bytes += v->len + tag_len(v);
	in->not_learned += v->not_learned;
	if (drop == DROP_ISOLATED)
		__sync_fetch_and_add(&cfg->rules[v->port & 0xff].isolated_drops, 1);
	else if (drop) /* a verdict's other reasons are below 8, and a mask is a bound that every verifier sees */
		in->drops[drop & 7]++;
	if (cfg->watching && v->class == STREAM)
		count_stream(v, packets);
}

static __always_inline void count_tx(struct counters *c, __u32 port, __u32 len)
{
	c->ports[port].tx_frames++;
	c->ports[port].tx_bytes += len;
}

static __always_inline void clone_to(struct __sk_buff *skb, const struct config *cfg, struct counters *c, __u32 port, __u32 len)
{
	if (bpf_clone_redirect(skb, cfg->ports[port].ifindex, 0))
		c->ports[port].drops[DROP_TX_ERROR]++;
	else
		count_tx(c, port, len);
}

struct port_set {
	__u64 words[WORDS];
};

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
	if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), WRAP_VID) || bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), WRAP_VID))
		return TC_ACT_SHOT;
	return TC_ACT_OK;
}

/* segment_len is Frame.largestPacket in fdb/frame.go, with the Ethernet header. */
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

static __always_inline struct flow *find_flow_tc(struct __sk_buff *skb, struct config *cfg, __u32 port, __u16 tpid, __u16 tci)
{
	struct flow *flow = find_flow((struct frame){ skb, false }, cfg, port, tpid, tci, skb->len);
	__u32 len = skb->gso_size ? segment_len(skb) : skb->len;

	if (flow && len > cfg->min_mtu + ETH_HLEN)
		fit_flow(flow, len);
	return flow;
}

SEC("tc")
int snoopd_tc(struct __sk_buff *skb)
{
	struct config *cfg = only(&config);
	struct counters *c = only(&counters);
	__u16 tpid = 0, tci = 0;
	struct port_set ports;
	struct verdict *v;
	struct flow *flow;
	__u32 len;
	int port;

	if (!cfg || !c || (port = ingress(cfg, skb->ifindex)) < 0)
		return TC_ACT_SHOT;
	if (skb->vlan_present) {
		tpid = bpf_ntohs((__u16)skb->vlan_proto);
		tci = skb->vlan_tci;
	}
	flow = find_flow_tc(skb, cfg, port, tpid, tci);
	if (!flow)
		return TC_ACT_SHOT;
	v = &flow->verdict;
	count_rx(cfg, c, v, skb->gso_size && skb->gso_segs ? skb->gso_segs : 1);
	if (v->class == CONTROL)
		return hand_up(skb);
	if (v->for_box)
		return TC_ACT_OK;
	if (v->drop || (empty(v->ports) && v->class != NOTICE))
		return TC_ACT_SHOT;
	if (v->limited && past_storm_limit(&cfg->rules[v->port & 0xff]))
		return TC_ACT_SHOT;

	/* The frame itself goes to the first port, last, where that can save a clone. */
	port = flow->first & 0xff;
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
			copy_to(skb, &others, v->len + (tagged ? 0 : TAG_LEN));
			EACH_WORD(w) ports.words[w] &= ~others.words[w];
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
	return bpf_redirect(cfg->ports[port].ifindex, 0);
failed:
	c->ports[v->port & 0xff].drops[DROP_TX_ERROR]++;
	return TC_ACT_SHOT;
}

/* A clsact filter outlives a killed daemon, as a TCX link does not. Attached
 * in the switch's place, this lets go of the port once the daemon is gone. */
SEC("tc")
int snoopd_gate(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &alive, 0);
	return TC_ACT_UNSPEC;
}

/* retag gives the frame the tag of its VLAN, or takes its tag off. */
static __always_inline bool retag(struct xdp_md *ctx, const struct verdict *v, bool tagged)
{
	__u32 macs[3], *data;

	if (!load((struct frame){ ctx, true }, 0, macs, sizeof(macs)))
		return false;
	if (tagged != !!v->tpid && bpf_xdp_adjust_head(ctx, tagged ? -TAG_LEN : TAG_LEN))
		return false;
	data = (void *)(long)ctx->data;
	if ((void *)data + ETH_HLEN > (void *)(long)ctx->data_end)
		return false;
	_Pragma("unroll") for (int i = 0; i < 3; i++) data[i] = macs[i];
	if (tagged && (void *)(data + 4) <= (void *)(long)ctx->data_end)
		data[3] = bpf_htonl((__u32)(v->tpid ?: ETH_P_8021Q) << 16 | v->tci | v->vlan);
	return true;
}

static __always_inline void *find_devmap(const struct config *cfg, struct flow *flow)
{
	const struct verdict *v = &flow->verdict;
	__u32 slot;

	if (!flow->devmap) {
		struct set_key key = { .generation = cfg->generation };
		__u32 *found;

		/* With the ingress port in the key, all senders share the flood set's devmap. */
		EACH_WORD(w) key.ports[w] = v->ports[w];
		if (v->class == PLAIN)
			EACH_WORD(w) key.ports[w] |= bit(v->port, w);
		found = bpf_map_lookup_elem(&devmap_of, &key);
		if (!found) {
			if (!flow->asked) /* all CPUs share the ring's lock */
				bpf_ringbuf_output(&wanted, &key, sizeof(key), 0);
			flow->asked = true;
			return NULL;
		}
		flow->devmap = *found + 1;
	}
	slot = flow->devmap - 1;
	return bpf_map_lookup_elem(&devmaps, &slot);
}

static __always_inline void count_redirect(struct counters *c, __u32 port, __u32 len)
{
	count_tx(c, port, len);
	c->ports[port].xdp_pending++;
}

__noinline int count_copies(struct port_set *set, __u32 len)
{
	struct counters *c = only(&counters);

	if (set && c)
		EACH_PORT(port, set->words) count_redirect(c, port, len);
	return 0;
}

SEC("xdp")
int snoopd_xdp(struct xdp_md *ctx)
{
	struct config *cfg = only(&config);
	struct counters *c = only(&counters);
	__u32 len = ctx->data_end - ctx->data;
	void *devmap = NULL;
	struct verdict *v;
	struct flow *flow;
	int port;

	if (!cfg || !c || !cfg->xdp_on || len > cfg->min_mtu + ETH_HLEN + TAG_LEN || (port = ingress(cfg, ctx->ingress_ifindex)) < 0)
		return XDP_PASS;
	if (has(cfg->no_xdp, port))
		return XDP_PASS;
	flow = find_flow((struct frame){ ctx, true }, cfg, port, 0, 0, len);
	if (!flow || flow->verdict.for_box)
		return XDP_PASS;
	v = &flow->verdict;
	if (v->drop) {
		count_rx(cfg, c, v, 1);
		return XDP_DROP;
	}
	if (v->class >= CONTROL || v->limited || v->len > cfg->min_mtu + ETH_HLEN || overlap(v->ports, cfg->no_xdp))
		return XDP_PASS;
	if (flow->several && !(devmap = find_devmap(cfg, flow)))
		return XDP_PASS;
	if (v->vlan_aware) {
		const __u64 *untagged = cfg->vlans[v->vlan & VID_MASK].untagged;
		__u64 tagged = 0;

		EACH_WORD(w) tagged |= v->ports[w] & ~untagged[w];
		if ((tagged && overlap(v->ports, untagged)) || !retag(ctx, v, tagged))
			return XDP_PASS;
		len = v->len + (tagged ? TAG_LEN : 0);
	}
	count_rx(cfg, c, v, 1);
	if (devmap) {
		count_copies((struct port_set *)v->ports, len);
		return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS);
	}
	port = flow->first & 0xff;
	count_redirect(c, port, len);
	return bpf_redirect(cfg->ports[port].ifindex, 0);
}

/* The record of the tracepoint xdp:xdp_devmap_xmit, as it has been since Linux 5.6. */
struct xmit_record {
	__u64 common;
	int from_ifindex, action, to_ifindex, drops, sent, error;
};

/* The tracepoint is all that tells of a failed XDP transmission. It fires for every
 * namespace, but on the CPU that redirected and before that serves another interface.
 * So a record is about our frames only while some are pending here. */
SEC("tracepoint/xdp/xdp_devmap_xmit")
int snoopd_xmit(struct xmit_record *record)
{
	struct config *cfg = only(&config);
	struct counters *c = only(&counters);
	__u64 sent = (__u32)record->sent, failed = (__u32)record->drops;
	struct port_counters *out;
	int port;

	if (!cfg || !c || (port = ingress(cfg, record->to_ifindex)) < 0)
		return 1;
	out = &c->ports[port & 0xff];
	if (sent + failed <= out->xdp_pending) {
		out->xdp_pending -= sent + failed;
		out->xdp_failed += failed;
	}
	return 1; /* others may be tracing too */
}

/* The probes show the decision to BPF_PROG_TEST_RUN. Only tests load them. */

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct verdict);
} probe SEC(".maps");

SEC("tc")
int probe_tc(struct __sk_buff *skb)
{
	struct config *cfg = only(&config);
	struct verdict *io = only(&probe);
	struct flow *flow;

	if (!cfg || !io || !(flow = find_flow_tc(skb, cfg, io->port & 0xff, io->tpid, io->tci)))
		return TC_ACT_SHOT;
	*io = flow->verdict;
	return TC_ACT_OK;
}

SEC("xdp")
int probe_xdp(struct xdp_md *ctx)
{
	struct config *cfg = only(&config);
	struct verdict *io = only(&probe);
	struct flow *flow;

	if (!cfg || !io || !(flow = find_flow((struct frame){ ctx, true }, cfg, io->port & 0xff, 0, 0, ctx->data_end - ctx->data)))
		return XDP_DROP;
	if (flow->verdict.len > cfg->min_mtu + ETH_HLEN)
		fit_flow(flow, flow->verdict.len);
	*io = flow->verdict;
	return XDP_PASS;
}
