package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/test/lab"
)

func (r *rig) nft(rules string) { r.Exec("nft", "-f", r.WriteFile("rules", rules+"\n")) }

// runOnBridge leaves the mode to snoopd.
func (r *rig) runOnBridge(args ...string) *lab.Daemon {
	return r.Run(slices.Concat(quick, []string{"--bridge", "br0"}, args)...)
}

func TestFirstRuleStopsItsStream(t *testing.T) {
	t.Parallel()
	const drop = "; ip daddr 239.1.1.1 drop; }; }"
	for name, c := range map[string]struct{ rules, named string }{
		"bridge": {"table bridge t { chain c { type filter hook forward priority 0" + drop, "`bridge t c`"},
		"ip":     {"table ip t { chain c { type filter hook forward priority 0" + drop, "br_netfilter"},
		"netdev": {"table netdev t { chain c { type filter hook ingress device p0 priority 0" + drop, "`netdev t c`"},
		"egress": {"table netdev t { chain c { type filter hook egress device p1 priority 0" + drop, "`netdev t c`"},
		"legacy": {"", "iptables-legacy"},
	} {
		t.Run(name, func(t *testing.T) {
			inPrune(t, func(r *rig) {
				h := r.bridged(3, "")
				r.Sysctl("bridge/bridge-nf-call-iptables", "1")
				r.nft("table ip own { chain in { type filter hook input priority 0; tcp dport 1 drop; }; " +
					"chain empty { type filter hook forward priority 0; }; }")
				d := r.runOnBridge().Settle()
				r.inMode(d, bridge.Prune, "the default")
				receiver, stream := h[1].Join(group), h[0].Stream(group)
				receiver.Follow(stream)
				other := h[1].Join(group2).Follow(h[0].Stream(group2))
				if c.rules == "" {
					r.Sh("iptables-legacy -w -A FORWARD -d 239.1.1.1 -j DROP")
				} else {
					r.nft(c.rules)
				}
				r.Check(h[0].Probe(group, h))
				r.because(d, "p1", false, c.named, group.String())
				r.because(d, "p1", true, "joined", group2.String(), "--from", "p0", "--source", h[0].IP.String())
				r.reaches(h[0], group2, h[1])
				stream.Stop()
				r.because(d, "p1", true, "unless the firewall", group.String())
				if c.rules != "" {
					r.nft("flush ruleset")
					r.reaches(h[0], group, h[1])
				}
				other()
			})
		})
	}
}

func TestIPRulesCountOnlyUnderBrNetfilter(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(2, "")
		r.nft("table inet t { chain c { type filter hook forward priority 0; policy drop; }; }")
		d := r.runOnBridge()
		h[1].Join(group)
		for _, turn := range []func(string){
			func(on string) { r.Sysctl("bridge/bridge-nf-call-iptables", on) },
			func(on string) { r.Sh("ip link set br0 type bridge nf_call_iptables " + on) },
		} {
			r.reaches(h[0], group, h[1])
			r.expect(!strings.Contains(d.Ctl("why", group.String()), "firewall"), "why blames rules that see no frame")
			turn("1")
			r.reaches(h[0], group)
			r.because(d, "p1", true, "unless the firewall", group.String())
			turn("0")
		}
	})
}

func TestFirewallDropsIGMPBetweenTwoPorts(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(4, "")
		r.nft(`table bridge t { chain c { type filter hook forward priority 0; meta mark set 7; ` +
			`iifname { p0, p2 } oifname { p0, p2 } ip protocol igmp drop; }; }`)
		r.runOnBridge("--router-port", "p0", "--router-port", "p1").Settle()
		r.passes(h[2], h[2].Report(igmp.ToExclude, group), h[1], h[3]) // it silences no host, so snoopd leaves it alone
		r.passes(h[2], group2Report(h[2], group2), h[1])
		r.passes(h[3], group2Report(h[3], group2), h[0], h[1])
		r.passes(h[0], h[0].Query(h[0].IP, time.Second), h[1], h[3])
		r.passes(h[3], lab.InVLAN(h[3].Report(igmp.ToExclude, group), 10), h[0], h[1], h[2])
	})
}

func TestFirewallStopsAReportThatWouldBeReaddressed(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(3, "")
		r.nft(`table bridge t { chain c { type filter hook forward priority 0; oifname p2 ip protocol igmp drop; }; }`)
		r.runOnBridge().Settle()
		r.passesAs(h[0], group2Report(h[0], group2), group2Report(h[0], allRouters), h[1])
	})
}

func TestChainThatAcceptsOnlyIPAndARP(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(3, "")
		r.nft("table netdev t { chain c { type filter hook ingress device br0 priority 0; policy drop; " +
			"meta protocol { ip, ip6, arp } accept; }; }")
		r.start(quick).Settle()
		r.keeps(h[0], h[1])
	})
}

func TestRuleAddedDuringAPauseHolds(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(2, "")
		d := r.runOnBridge().Settle()
		h[1].Join(group)
		r.reaches(h[0], group, h[1])

		d.Signal(syscall.SIGSTOP)
		r.nft("table bridge t { chain c { type filter hook forward priority 0; ip daddr 239.1.1.1 drop; }; }")
		r.Check(h[0].Probe(group, h))
	})
}

func TestQueriesThatTheFirewallDropsMakeNoRouterPort(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(3, "")
		r.nft("table bridge t { chain c { type filter hook prerouting priority 0; iifname p2 igmp type membership-query drop; }; }")
		d := r.runOnBridge().Settle()

		r.every(200*time.Millisecond, h[2], h[2].Query(routerAddress, time.Second))
		r.keeps(h[0], h[1])
		st := d.Status()
		r.expect(st.Queriers[0].Self && len(st.Routers) == 0, "%+v, %+v", st.Queriers, st.Routers)
	})
}

func TestHostThatTheFirewallKeepsTheRoutersQueryFrom(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(3, "mcast_snooping 0")
		r.nft("table bridge t { chain c { type filter hook forward priority 0; oifname p1 ip protocol igmp drop; }; }")
		r.runOnBridge().Settle()

		r.every(time.Second, h[0], h[0].Query(routerAddress, time.Second))
		r.keeps(h[0], h[1])
	})
}

func TestMacvlanGetsNoReportThatTheFirewallStops(t *testing.T) {
	inPrune(t, func(r *rig) {
		h := r.bridged(2, "")
		upper := r.NewHost("upper")
		r.Sh("ip link add link br0 name eth0 netns " + upper.Path() + " type macvlan mode bridge")
		upper.Configure()
		upper.Sh("ip link set eth0 allmulticast on")
		r.nft("table bridge t { chain c { type filter hook input priority 0; iifname p1 drop; }; }")
		d := r.runOnBridge().Settle()

		upper.Tap()
		for _, host := range h {
			host.Send(host.Report(igmp.ToExclude, group))
			r.because(d, host.Name, true, "joined", group.String())
		}
		fromP1 := upper.Tap().Frames(func(f []byte) bool { return slices.Equal(f[6:12], h[1].MAC) })
		r.expect(len(fromP1) == 0, "the macvlan got %x", fromP1)
		r.expect(upper.Tap().Copies(h[0].Report(igmp.ToExclude, group)) == 1, "the macvlan did not get the other member's report once")
	})
}

func TestForwardByNameBypassesTheFirewallAndSaysSo(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.bridged(2, "")
		r.nft("table bridge t { chain c { type filter hook forward priority 0; ip daddr 239.1.1.1 drop; }; }")
		d := r.runOnBridge("--bridge-mode", "forward")
		r.warns(d, "bypasses the firewall")
		h[1].Join(group)
		r.reaches(h[0], group, h[1])
	})
}
