package e2e

import (
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// dropQueries gives a host a firewall that lets its joins out, and no query in.
func (r *rig) dropQueries(h *lab.Host) {
	h.Exec("nft", "add table inet silent; add chain inet silent in { type filter hook input priority 0; }; "+
		"add rule inet silent in ip protocol igmp drop; add rule inet silent in icmpv6 type mld-listener-query drop")
}

func TestSilentHostKeepsItsStreams(t *testing.T) {
	withControl(t, func(r *rig) {
		h := r.add(4)
		h[2].ForceIGMP(2)
		h[2].ForceMLD(1)

		var flags []string
		if !r.OnBridge() {
			flags = []string{"--keep-silent-hosts"}
		}
		d := r.startOrBridge(quick, flags...)
		r.Eventually(lab.Patience, func() error { return h[0].Probe(addr("224.0.0.251"), h, h[1:]...) })

		var viewers []*lab.Receiver
		var checks []func()
		for _, silent := range []*lab.Host{r.replug(h[1]), r.replug(h[2])} {
			for _, g := range []netip.Addr{group, group6} {
				viewers = append(viewers, silent.Join(g))
				checks = append(checks, viewers[len(viewers)-1].Follow(h[0].Stream(g)))
			}
		}
		time.Sleep(2 * quickGMI)
		for _, check := range checks {
			check()
		}
		if d == nil {
			return
		}

		r.reaches(h[0], group, h[1], h[2])
		r.warns(d, "never answered a query, so snoopd keeps its groups")
		r.because(d, "p1", true, "kept until it is left", group.String())

		viewers[0].Leave()
		r.reaches(h[0], group, h[2])
		d.Ctl("flush", "groups")
		r.reaches(h[0], group6)
	})
}

// replug gives a host its firewall, and has the switch forget that it has answered.
func (r *rig) replug(h *lab.Host) *lab.Host {
	r.dropQueries(h)
	h.SetUp(h.Device, false)
	time.Sleep(300 * time.Millisecond)
	h.SetUp(h.Device, true)
	h.Sh("ip route add 224.0.0.0/4 dev " + h.Device)

	r.awaitLinkLocal(h.Net, h.Device)
	r.Eventually(lab.Patience, func() error { return r.hosts[0].Probe(addr("224.0.0.251"), []*lab.Host{h}, h) })
	return h
}

func TestBridgesTableSeedsTheStart(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(4, "mcast_igmp_version 3 mcast_mld_version 2")
		r.Eventually(lab.Patience, func() error { return h[0].Probe(group, h, h[1:]...) })
		r.dropQueries(h[1])
		checks := []func(){h[1].Join(ssm, h[0]).Follow(h[0].Stream(ssm)), h[1].Join(group6).Follow(h[0].Stream(group6))}
		h[2].Join(group2)
		h[2].Join(group).Leave() // which a bridge with no querier does not check
		time.Sleep(time.Second)

		d := r.start(quick).Settle()
		time.Sleep(2 * quickGMI)
		checks[0]()
		checks[1]()
		r.because(d, "p1", true, "the bridge had an entry when snoopd started", group6.String())
		r.reaches(h[0], ssm, h[1])
		r.reaches(h[3], ssm)
		r.reaches(h[0], group) // its port has answered
	})
}

// A bridge that does not filter by VLAN has one entry for all tags.
func TestSeedServesATaggingGuest(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(4, "mcast_igmp_version 3")
		r.Eventually(lab.Patience, func() error { return h[0].Probe(group, h, h[1:]...) })
		r.dropQueries(h[1])
		h[1].Send(lab.InVLAN(h[1].Report(igmp.ToExclude, group), 10))

		r.start(quick).Settle()
		r.every(time.Second, h[2], lab.InVLAN(h[2].Report(igmp.IsExclude, group), 10))
		time.Sleep(2 * quickGMI)
		r.passes(h[0], lab.InVLAN(h[0].Data(group, 100), 10), h[1], h[2])
	})
}

func TestNoFirewallCutsTheBoxsOwnStreams(t *testing.T) {
	onBridge(t, func(r *rig) {
		h := r.bridged(2, "mcast_snooping 0")
		box := r.box()
		r.dropQueries(box)
		r.nft("add chain inet silent out { type filter hook output priority 0; }; " +
			"add rule inet silent out ip protocol igmp drop; add rule inet silent out icmpv6 type mld2-listener-report drop")
		early, second := box.Join(ssm, h[0]), box.Join(ssm, box)
		box.Join(addr("ff35::1"), h[0])
		checks := []func(){early.Follow(h[0].Stream(ssm)), box.Join(group6).Follow(h[0].Stream(group6))}

		d := r.start(quick, expiring).Settle()
		checks = append(checks, box.Join(group).Follow(h[0].Stream(group)))
		time.Sleep(2 * quickGMI)
		for _, check := range checks {
			check()
		}

		r.because(d, "br0", false, box.IP.String()+" joined for only "+h[0].IP.String(), ssm.String(), "--source", h[1].IP.String())
		r.expect(len(d.Status().Warnings) == 0, "%v", d.Status().Warnings)
		r.because(d, "br0", false, "is not in the list", "ff35::1", "--source", h[1].IP6.String())
		early.Leave()
		second.Leave()
		r.because(d, "br0", false, "left", ssm.String())
	})
}

func TestCureForUfwWorks(t *testing.T) {
	on(t, []string{"tc"}, func(r *rig) {
		h := r.add(2)
		rules := filepath.Join(r.Dir, "ufw")
		r.Exec("cp", "-a", "/etc/ufw", rules)
		ufw := func(command string) {
			h[1].Exec("unshare", "--mount", "sh", "-c", `mount --bind "$0" /etc/ufw && mount -t tmpfs none /run && `+command, rules)
		}
		ufw("ufw logging off && ufw allow 5004/udp && ufw --force enable")

		d := r.start(quick, "--robustness", "30").Settle()
		check := h[1].Join(group).Follow(h[0].Stream(group))
		r.warns(d, "p1: host "+h[1].IP.String()+" joined 239.1.1.1 and never answered a query, so it loses the stream in")

		ufw(regexp.MustCompile("`(.*)`").FindStringSubmatch(strings.Join(d.Status().Warnings, "\n"))[1])
		r.until("the warning has gone", func() bool { return len(d.Status().Warnings) == 0 })
		check()
	})
}
