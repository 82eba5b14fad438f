package main

// These rows show that the daemon's work does not grow with what is not its job.

import (
	"fmt"
	"strings"
	"time"
)

const (
	unrelatedInterfaces = 2000
	idleTime            = 10 * time.Second
)

// crowdKinds are a switch of its own, and one on a Linux bridge.
var crowdKinds = []string{"tc", "prune"}

// cpuDuring returns the processor time that the daemon takes while f runs.
func (n *network) cpuDuring(f func()) time.Duration {
	before := n.daemon.CPU()
	f()
	return n.daemon.CPU() - before
}

// idleShare returns the share of a core that the daemon takes while nothing happens.
func (n *network) idleShare() float64 {
	return n.cpuDuring(func() { time.Sleep(idleTime) }).Seconds() / idleTime.Seconds()
}

// costOf returns the processor time of one call of f, in ms, beyond that of an idle daemon.
func (n *network) costOf(times int, f func(i int)) float64 {
	idle := n.idleShare()

	start := time.Now()
	used := n.cpuDuring(func() {
		for i := range times {
			f(i)
		}
	})
	return 1000 * (used.Seconds() - idle*time.Since(start).Seconds()) / float64(times)
}

func (b *bench) amongUnrelated() {
	for _, kind := range crowdKinds {
		name := kind + ": among 2,000 unrelated interfaces"
		if !b.selected(name) {
			continue
		}
		n := b.newNetwork(kind, 3)

		var batch strings.Builder
		for i := range unrelatedInterfaces / 2 {
			fmt.Fprintf(&batch, "link add a%d up type veth peer name b%[1]d\nlink set b%[1]d up\n", i)
		}
		n.Exec("ip", "-batch", n.WriteFile("batch", batch.String()))
		time.Sleep(3 * time.Second)

		b.figure(name+", idle", 100*n.idleShare(), "%", 0.5)
		b.figure(name+", a veth comes and goes", n.costOf(40, func(int) {
			n.Sh("ip link add x up type veth peer name y")
			n.Sh("ip link set y up")
			time.Sleep(100 * time.Millisecond)
			n.Delete("x")
			time.Sleep(100 * time.Millisecond)
		}), "ms", 2)
		b.closeLabs()
	}
}

func (b *bench) amongManyPorts() {
	const name = "many ports"
	if !b.selected(name) {
		return
	}

	b.figure(name+", tc: idle with 250", 100*b.newNetwork("tc", 250).idleShare(), "%", 1)
	b.closeLabs()

	limit := 0.0
	for _, members := range []int{30, 250} {
		n := b.newNetwork("prune", members)
		b.figure(fmt.Sprint(name, ", prune: idle with ", members), 100*n.idleShare(), "%", 1)

		cost := n.costOf(6, func(int) {
			n.Enlist(n.Host("guest").Name)
			time.Sleep(2 * time.Second)
			n.Delete("guest")
			time.Sleep(time.Second)
		})
		b.figure(fmt.Sprint(name, ", prune: a member comes and goes among ", members), cost, "ms", limit)
		limit = 1.5 * cost
		b.closeLabs()
	}
}

func (b *bench) besideAFirewall() {
	const name = "prune: an address is added to an nftables set, beside 20,000 rules"
	if !b.selected(name) {
		return
	}
	n := b.newNetwork("prune", 3)

	var rules strings.Builder
	rules.WriteString("add table inet t\nadd set inet t s { type ipv4_addr; }\n")
	rules.WriteString("add chain inet t c { type filter hook forward priority 0; }\n")
	for port := range 20000 {
		fmt.Fprintf(&rules, "add rule inet t c tcp dport %d drop\n", port+1)
	}
	n.Exec("nft", "-f", n.WriteFile("rules", rules.String()))

	b.figure(name, n.costOf(20, func(i int) { n.Exec("nft", fmt.Sprintf("add element inet t s { 10.9.0.%d }", i)) }), "ms", 0.5)
	b.closeLabs()
}
