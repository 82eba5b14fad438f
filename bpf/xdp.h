/* How a frame is switched at XDP. XDP carries the frames that it can send as one redirect,
 * and passes the rest up to the tc program, which is attached behind it. */
#pragma once

#include "count.h"
#include "flow.h"
#include "watch.h"

/* If this is set, the program passes the frames of any other interface. See loadXDPFor. */
volatile const __u32 only_ifindex;

/* xdp_may_switch makes the checks that need no verdict. */
static __always_inline bool xdp_may_switch(struct xdp_md *ctx, const struct config *cfg, __u32 port)
{
	if (has_port(cfg->no_xdp, port))
		return false;
	if (!cfg->bridge_mode)
		return true;
	return cfg->bridge_mode == FORWARD && is_multicast_frame(xdp_frame(ctx));
}

/* needs_tc reports whether a verdict takes something that only the tc program does. */
static __always_inline bool needs_tc(const struct config *cfg, const struct verdict *v, __u32 port)
{
	if (daemon_gets_frame(v) || v->limited || exceeds_min_mtu(cfg, v->len) || overlaps(v->ports, cfg->no_xdp))
		return true;
	return cfg->bridge_mode && has_port(v->ports, port); /* a hairpin, which a devmap's broadcast leaves out */
}

/* find_devmap returns the devmap of a flow's ports. If there is none yet, it requests one and returns NULL. */
static __always_inline void *find_devmap(const struct config *cfg, struct flow *flow)
{
	const struct verdict *v = &flow->verdict;
	__u32 index;

	if (!flow->devmap) {
		struct set_key key = { .generation = cfg->generation };
		__u32 *slot;

		/* With the ingress port in the key, all senders share one devmap for flooding. */
		copy_ports(key.ports, v->ports);
		if (v->class == PLAIN) {
			FOR_EACH_WORD(w)
				key.ports[w] |= port_bit(v->port, w);
		}

		slot = bpf_map_lookup_elem(&devmap_of, &key);
		if (!slot) {
			if (!flow->devmap_requested) /* once is enough, and all CPUs share the ring's lock */
				bpf_ringbuf_output(&devmap_requests, &key, sizeof(key), 0);
			flow->devmap_requested = true;
			return NULL;
		}
		flow->devmap = *slot + 1;
	}

	index = (flow->devmap - 1) * DEVMAPS_PER_SLOT + cfg->xdp_traced;
	return bpf_map_lookup_elem(&devmaps, &index);
}

static __always_inline void count_rx_xdp(struct xdp_md *ctx, struct config *cfg, struct counters *c, struct verdict *v)
{
	count_rx(cfg, c, v);
	if (cfg->watching)
		watch(xdp_frame(ctx), cfg, v, 1, v->len);
}

/* retag_xdp gives the frame the tag of its VLAN, or takes its tag off. It returns false on a failure. */
static __always_inline bool retag_xdp(struct xdp_md *ctx, const struct verdict *v, bool tagged)
{
	raw32 macs[2 * ETH_ALEN / sizeof(raw32)];
	struct frame f = xdp_frame(ctx);
	bool was_tagged = v->tpid;
	struct vlan_hdr *tag;
	struct ethhdr *eth;

	if (!load(f, 0, macs, sizeof(macs)))
		return false;
	if (tagged != was_tagged && bpf_xdp_adjust_head(ctx, tagged ? -VLAN_HLEN : VLAN_HLEN))
		return false;

	eth = frame_start(f);
	tag = (void *)(eth + 1);
	if ((void *)tag > frame_end(f))
		return false;

	UNROLLED for (int i = 0; i < sizeof(macs) / sizeof(*macs); i++)
		as32(eth)[i] = macs[i];
	if (tagged && (void *)&tag->inner_type <= frame_end(f)) {
		*as16(&eth->h_proto) = bpf_htons(egress_tpid(v));
		tag->tci = bpf_htons(egress_tci(v));
	}
	return true;
}

static __always_inline int redirect_to_devmap(void *devmap, struct verdict *v, __u32 len)
{
	count_copies((struct port_set *)v->ports, len);
	if (v->class == PLAIN) /* this devmap has the ingress port too */
		return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS);
	return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST);
}

static __always_inline int redirect_to_port(const struct config *cfg, struct counters *c, __u32 port, __u32 len)
{
	count_tx(c, port, len);
	if (cfg->xdp_traced && bpf_redirect_map(&xdp_devices, port, 0) == XDP_REDIRECT)
		return XDP_REDIRECT;
	return bpf_redirect(cfg->ports[port].ifindex, 0);
}

/* forward_at_xdp carries out a verdict that has ports, or passes the frame to tc. */
static __always_inline int forward_at_xdp(struct xdp_md *ctx, struct config *cfg, struct counters *c, struct flow *flow,
					  __u32 len)
{
	struct verdict *v = &flow->verdict;
	__u64 tagged_ports = 0;
	void *devmap = NULL;

	if (flow->has_more_ports) {
		devmap = find_devmap(cfg, flow);
		if (!devmap)
			return XDP_PASS;
	}

	if (v->vlan_aware) {
		const __u64 *untagged = cfg->vlans[vlan_id(v->vlan)].untagged;

		FOR_EACH_WORD(w)
			tagged_ports |= v->ports[w] & ~untagged[w];
		if (tagged_ports && overlaps(v->ports, untagged)) /* one redirect cannot serve both kinds of port */
			return XDP_PASS;
	}

	count_rx_xdp(ctx, cfg, c, v);
	if (v->vlan_aware) {
		if (!retag_xdp(ctx, v, tagged_ports))
			return XDP_PASS;
		len = sent_len(v, tagged_ports);
	}

	if (devmap)
		return redirect_to_devmap(devmap, v, len);
	return redirect_to_port(cfg, c, flow->first_port, len);
}

/* carry_out_at_xdp returns the XDP action for a frame's verdict. */
static __always_inline int carry_out_at_xdp(struct xdp_md *ctx, struct config *cfg, struct counters *c, struct flow *flow,
					    __u32 port, __u32 len)
{
	if (flow->verdict.for_kernel)
		return XDP_PASS;

	if (flow->verdict.drop) {
		count_rx_xdp(ctx, cfg, c, &flow->verdict);
		return XDP_DROP;
	}
	if (needs_tc(cfg, &flow->verdict, port))
		return XDP_PASS;
	return forward_at_xdp(ctx, cfg, c, flow, len);
}

/* switch_at_xdp takes a frame that has arrived on an interface, and returns its XDP action. */
static __always_inline int switch_at_xdp(struct xdp_md *ctx, struct config *cfg, struct counters *c)
{
	__u32 len = ctx->data_end - ctx->data;
	struct flow *flow;
	int action;
	int port;

	if (!cfg->xdp_on || len > cfg->min_mtu + ETH_HLEN + VLAN_HLEN)
		return XDP_PASS;
	if (only_ifindex && ctx->ingress_ifindex != only_ifindex)
		return XDP_PASS;

	port = port_in_switch(cfg, &xdp_devices, ctx->ingress_ifindex);
	if (port < 0 || !xdp_may_switch(ctx, cfg, port))
		return XDP_PASS;

	flow = find_flow(xdp_frame(ctx), cfg, port, 0, 0, len);
	if (!flow)
		return XDP_PASS;

	action = carry_out_at_xdp(ctx, cfg, c, flow, port, len);
	GIVE_BACK(flow);
	return action;
}
