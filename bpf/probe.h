/* The probes show the decision to BPF_PROG_TEST_RUN. Only tests load them. */
#pragma once

#include "tc.h"

/* A test puts the ingress port here, and for tc the outer tag. A probe replaces that with the verdict. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct verdict);
} probe SEC(".maps");

SEC("tc")
int probe_tc(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);
	struct verdict *v = singleton(&probe);
	struct flow *flow;

	if (!cfg || !v)
		return TC_ACT_SHOT;

	flow = find_flow_with_tag(skb, cfg, port_index(v->port), v->tpid, v->tci);
	if (!flow)
		return TC_ACT_SHOT;

	*v = flow->verdict;
	GIVE_BACK(flow);
	return TC_ACT_OK;
}

SEC("xdp")
int probe_xdp(struct xdp_md *ctx)
{
	struct config *cfg = singleton(&config);
	struct verdict *v = singleton(&probe);
	struct flow *flow;

	if (!cfg || !v)
		return XDP_DROP;

	flow = find_flow(xdp_frame(ctx), cfg, port_index(v->port), 0, 0, ctx->data_end - ctx->data);
	if (!flow)
		return XDP_DROP;

	if (exceeds_min_mtu(cfg, flow->verdict.len))
		narrow_to_mtus(flow, flow->verdict.len);
	*v = flow->verdict;
	GIVE_BACK(flow);
	return XDP_PASS;
}
