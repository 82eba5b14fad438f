//go:build ignore

/* The programs that are attached to interfaces. The tc program can carry any frame, and XDP only some. */

#include "bridged.h"
#include "look.h"
#include "probe.h"
#include "tc.h"
#include "xdp.h"
#include "xdptrace.h"

SEC("xdp")
int snoopd_xdp(struct xdp_md *ctx)
{
	struct config *cfg = singleton(&config);
	struct counters *c = singleton(&counters);

	if (!cfg || !c)
		return XDP_PASS;
	return switch_at_xdp(ctx, cfg, c);
}

SEC("tc")
int snoopd_tc(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);
	struct counters *c = singleton(&counters);

	if (!cfg || !c)
		return TC_ACT_SHOT;
	return switch_at_tc(skb, cfg, c);
}

/* snoopd_in and snoopd_out are attached to a Linux bridge and its members, in place of snoopd_tc. */

SEC("tc")
int snoopd_in(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);

	if (!cfg)
		return TC_CONTINUE;
	return is_bridge_device(cfg, skb) ? to_local(skb, cfg) : from_member(skb, cfg);
}

SEC("tc")
int snoopd_out(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);

	if (!cfg)
		return TC_CONTINUE;
	return is_bridge_device(cfg, skb) ? from_local(skb, cfg) : to_port(skb, cfg);
}

/* These three are filters of packet sockets, which change nothing on an interface. They give their socket no frame. */

SEC("socket")
int snoopd_listen(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);

	if (cfg)
		listen(socket_frame(skb), cfg, is_arriving(cfg, skb));
	return 0;
}

SEC("socket")
int snoopd_look(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);

	if (cfg)
		look(socket_frame(skb), cfg);
	return 0;
}

SEC("socket")
int snoopd_capture(struct __sk_buff *skb)
{
	struct config *cfg = singleton(&config);

	if (cfg)
		capture_stream(socket_frame(skb), cfg);
	return 0;
}

/* A clsact filter outlives a killed daemon, which a TCX link does not. So a filter that must end
 * with the daemon holds a gate, which runs the real program only while the daemon lives. */

SEC("tc")
int snoopd_gate(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &gated_programs, GATE_INGRESS);
	return TC_CONTINUE;
}

SEC("tc")
int snoopd_gate_out(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &gated_programs, GATE_EGRESS);
	return TC_CONTINUE;
}
