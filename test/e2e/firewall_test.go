package e2e

import (
	"slices"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/test/lab"
)

func (r *rig) nft(rules string) { r.Exec("nft", "-f", r.WriteFile("rules", rules+"\n")) }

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
			inKernel(t, func(r *rig) {
				h := r.bridged(3, "")
				r.Sysctl("bridge/bridge-nf-call-iptables", "1")
				r.nft("table ip own { chain in { type filter hook input priority 0; tcp dport 1 drop; }; " +
					"chain empty { type filter hook forward priority 0; }; }")
				d := r.runOnBridge()
				r.inMode(d, bridge.Forward, "no firewall")
				receiver, stream := h[1].Join(group), h[0].Stream(group)
				receiver.Follow(stream)
				other := h[1].Join(group2).Follow(h[0].Stream(group2))
				if c.rules == "" {
					r.Sh("iptables-legacy -w -A FORWARD -d 239.1.1.1 -j DROP")
				} else {
					r.nft(c.rules)
				}
				r.inMode(d, bridge.Prune, c.named)
				r.arrives(receiver, stream, false)
				r.because(d, "p1", false, "the firewall", group.String())
				r.because(d, "p1", true, "joined", group2.String(), "--from", "p0", "--source", h[0].IP.String())
				r.reaches(h[0], group2, h[1])
				stream.Stop()
				r.because(d, "p1", true, "unless the firewall", group.String())
				if c.rules != "" {
					r.nft("flush ruleset")
					r.inMode(d, bridge.Forward, "no firewall")
					r.reaches(h[0], group, h[1])
				}
				other()
			})
		})
	}
}

func TestIPRulesCountOnlyUnderBrNetfilter(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.bridged(2, "")
		r.nft("table inet t { chain c { type filter hook forward priority 0; policy drop; }; }")
		d := r.runOnBridge()
		r.inMode(d, bridge.Forward, "no firewall")
		h[1].Join(group)
		for _, turn := range []func(string){
			func(on string) { r.Sysctl("bridge/bridge-nf-call-iptables", on) },
			func(on string) { r.Sh("ip link set br0 type bridge nf_call_iptables " + on) },
		} {
			r.reaches(h[0], group, h[1])
			turn("1")
			r.reaches(h[0], group)
			turn("0")
		}
	})
}

func TestFirewallDropsIGMPBetweenTwoPorts(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.bridged(4, "")
		r.nft(`table bridge t { chain c { type filter hook forward priority 0; meta mark set 7; ` +
			`iifname { p0, p2 } oifname { p0, p2 } ip protocol igmp drop; }; }`)
		r.runOnBridge("--router-port", "p0", "--router-port", "p1").Settle()
		r.passes(h[2], h[2].Report(igmp.ToExclude, group), h[1])
		r.passes(h[3], h[3].Report(igmp.ToExclude, group), h[0], h[1])
		r.passes(h[0], h[0].Query(h[0].IP, time.Second), h[1], h[3])
		tagged := lab.InVLAN(h[3].Report(igmp.ToExclude, group), 10)
		r.passes(h[3], tagged, h[0], h[1])
	})
}

func TestFirewallSeesAReaddressedReport(t *testing.T) {
	inKernel(t, func(r *rig) {
		h := r.bridged(3, "")
		r.nft(`table bridge t { chain c { type filter hook forward priority 0; oifname p2 ip daddr 224.0.0.2 drop; }; }`)
		r.runOnBridge().Settle()
		r.passesAs(h[0], group2Report(h[0], group2), group2Report(h[0], allRouters), h[1])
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
