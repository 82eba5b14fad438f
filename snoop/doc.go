// Package snoop decides which ports of a switch need which multicast streams. It is the protocol
// engine of a snooping switch (RFC 4541): the router side of IGMPv3 and MLDv2 for each port, the
// querier, router ports and proxy reporting.
//
// An [Engine] has no socket, goroutine or clock. Each call carries the time. After a call, the
// caller carries out what [Engine.Drain] returns, and calls [Engine.Advance] at [Engine.Deadline].
//
// # Reading the source
//
// The state tables of RFC 3376 6.4 are in record.go. A file refers only to the files before it in this list:
//
//   - Plain data: family.go, config.go, filter.go, views.go, output.go, refusal.go, input.go, timer.go,
//     text.go, history.go, port.go, policy.go.
//   - State machines that take facts and return what changed: election.go (who is the querier),
//     advertisement.go and routers.go (which ports lead to routers), resync.go (which ports' listeners are
//     unknown), topology.go (when a change of the spanning tree is acted on).
//   - Their state for one protocol on one VLAN, and the answers that combine them: deps.go, lan.go, uplink.go.
//   - The memberships: record.go, host.go, membership.go, limits.go, table.go, sweep.go, tracking.go, silence.go.
//   - Messages: proxyhost.go, proxy.go, send.go, specific.go, report.go, forward.go.
//   - What follows from a change: react.go. The events that cause one: changes.go, discovery.go, schedule.go.
//   - The wiring: domain.go, expiry.go, engine.go.
//   - The rest of the API: setup.go, receive.go, saved.go, explain.go, snapshot.go, upstream.go, recovery.go, warnings.go.
package snoop
