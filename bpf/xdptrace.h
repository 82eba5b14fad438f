/* Counting the XDP frames that a driver fails to transmit. xdptrace.go runs this for a sample of the time.
 *
 * The kernel reports such frames only at the tracepoint xdp_devmap_xmit. Its arguments name the interface
 * by a pointer, which only a GPL program may follow. So during a sample XDP redirects through devmaps that
 * run snoopd_xmit_to. The kernel runs that program, the driver and the tracepoint in a row on one CPU. */
#pragma once

#include "portset.h"

/* The arguments of xdp_devmap_xmit, since Linux 5.6. */
struct devmap_xmit_args {
	__u64 from_device;
	__u64 to_device;
	__u64 sent;
	__u64 drops;
	__u64 error;
};

/* snoopd_xmit_to records which interface this CPU is about to give a batch of snoopd's frames to. */
SEC("xdp/devmap")
int snoopd_xmit_to(struct xdp_md *ctx)
{
	__u32 *ifindex = singleton(&xmit_ifindex);

	if (ifindex)
		*ifindex = ctx->egress_ifindex;
	return XDP_PASS;
}

/* snoopd_xmit runs after every XDP batch on this machine, in any network namespace. */
SEC("raw_tracepoint/xdp_devmap_xmit")
int snoopd_xmit(struct devmap_xmit_args *args)
{
	__u32 *recorded = singleton(&xmit_ifindex);
	struct config *cfg = singleton(&config);
	struct counters *c = singleton(&counters);
	__u32 drops = args->drops;
	__u32 ifindex;
	int port;

	if (!recorded || !cfg || !c)
		return 0;

	ifindex = *recorded; /* 0 for another program's batch */
	*recorded = 0;
	if (!ifindex || !drops)
		return 0;

	port = port_of_ifindex(cfg, ifindex);
	if (port >= 0)
		c->ports[port_index(port)].xdp_failed += drops;
	return 0;
}
