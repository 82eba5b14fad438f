//go:build ignore

/* The entry points. tc can carry any frame. XDP carries those that it can send
 * as one redirect, and passes the rest up to tc, which is attached behind it. */

#include "bridged.h"
#include "tc.h"
#include "xdptrace.h"

SEC("tc")
int snoopd_tc(struct __sk_buff *skb)
{
	struct config *cfg = only(&config);
	struct counters *c = only(&counters);
	struct verdict *v;
	struct flow *flow;
	int port;

	if (!cfg || !c || (port = ingress(cfg, skb->ifindex)) < 0)
		return TC_ACT_SHOT;
	flow = admit(skb, cfg, port);
	if (!flow)
		return TC_ACT_SHOT;
	v = &flow->verdict;
	count_rx_tc(skb, cfg, c, v);
	if (v->class == CONTROL)
		return hand_up(skb);
	if (v->for_box)
		return TC_ACT_OK;
	if (v->drop || (empty(v->ports) && v->class != NOTICE))
		return TC_ACT_SHOT;
	if (v->limited && past_storm_limit(&cfg->rules[v->port & 0xff]))
		return TC_ACT_SHOT;
	return deliver(skb, cfg, c, flow);
}

/* These two are attached to a Linux bridge and its members, in snoopd_tc's place. */

SEC("tc")
int snoopd_in(struct __sk_buff *skb)
{
	struct config *cfg = only(&config);

	if (!cfg)
		return GO_ON;
	return skb->ifindex == cfg->bridge ? to_box(skb, cfg) : from_member(skb, cfg);
}

SEC("tc")
int snoopd_out(struct __sk_buff *skb)
{
	struct config *cfg = only(&config);

	if (!cfg)
		return GO_ON;
	return skb->ifindex == cfg->bridge ? from_box(skb, cfg) : prune(skb, cfg);
}

/* A clsact filter outlives a killed daemon, as a TCX link does not. Attached
 * in the switch's place, this lets go of the port once the daemon is gone. */
SEC("tc")
int snoopd_gate(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &alive, 0);
	return TC_ACT_UNSPEC;
}

SEC("tc")
int snoopd_gate_out(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &alive, 1);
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
	slot = 2 * (flow->devmap - 1) + cfg->xdp_traced;
	return bpf_map_lookup_elem(&devmaps, &slot);
}

__noinline int count_copies(struct port_set *set, __u32 len)
{
	struct counters *c = only(&counters);

	if (set && c)
		EACH_PORT(port, set->words) count_tx(c, port, len);
	return 0;
}

static __always_inline void count_rx_xdp(struct xdp_md *ctx, struct config *cfg, struct counters *c, struct verdict *v)
{
	count_rx(cfg, c, v);
	if (cfg->watching)
		watch((struct frame){ ctx, true }, cfg, v, 1, v->len);
}

SEC("xdp")
int snoopd_xdp(struct xdp_md *ctx)
{
	struct config *cfg = only(&config);
	struct counters *c = only(&counters);
	__u32 len = ctx->data_end - ctx->data;
	void *devmap = NULL;
	__u64 tagged = 0;
	struct verdict *v;
	struct flow *flow;
	int port;

	if (!cfg || !c || !cfg->xdp_on || len > cfg->min_mtu + ETH_HLEN + TAG_LEN || (port = ingress(cfg, ctx->ingress_ifindex)) < 0)
		return XDP_PASS;
	if (has(cfg->no_xdp, port) || (cfg->bridged && (cfg->prunes || !is_for_group((struct frame){ ctx, true }))))
		return XDP_PASS;
	flow = find_flow((struct frame){ ctx, true }, cfg, port, 0, 0, len);
	if (!flow || flow->verdict.for_box)
		return XDP_PASS;
	v = &flow->verdict;
	if (v->drop) {
		count_rx_xdp(ctx, cfg, c, v);
		return XDP_DROP;
	}
	if (v->class >= CONTROL || v->limited || v->len > cfg->min_mtu + ETH_HLEN || overlap(v->ports, cfg->no_xdp))
		return XDP_PASS;
	if (cfg->bridged && has(v->ports, port)) /* a hairpin, which a devmap's broadcast leaves out */
		return XDP_PASS;
	if (flow->several && !(devmap = find_devmap(cfg, flow)))
		return XDP_PASS;
	if (v->vlan_aware) {
		const __u64 *untagged = cfg->vlans[v->vlan & VID_MASK].untagged;

		EACH_WORD(w) tagged |= v->ports[w] & ~untagged[w];
		if (tagged && overlap(v->ports, untagged))
			return XDP_PASS;
	}
	count_rx_xdp(ctx, cfg, c, v);
	if (v->vlan_aware) {
		if (!retag(ctx, v, tagged))
			return XDP_PASS;
		len = v->len + (tagged ? TAG_LEN : 0);
	}
	if (devmap) {
		if (v->class == PLAIN) /* the devmap has the ingress too */
			count_copies((struct port_set *)v->ports, len);
		else
			count_devmap(flow->devmap - 1, len);
		return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST | (v->class == PLAIN ? BPF_F_EXCLUDE_INGRESS : 0));
	}
	port = flow->first;
	count_tx(c, port, len);
	if (cfg->xdp_traced && bpf_redirect_map(&traced_ports, port, 0) == XDP_REDIRECT)
		return XDP_REDIRECT;
	return bpf_redirect(cfg->ports[port].ifindex, 0);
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
		return -1;
	*io = flow->verdict;
	return 0;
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
