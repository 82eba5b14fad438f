package plan

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"snoopd/bpf"
	"snoopd/bridge/internal/netdev"
)

func kernel(minor int) func(*world) { return func(w *world) { w.obs.Machine.Kernel.Minor = minor } }

func channels(n int) func(*world) { return on("eth2", func(l *netdev.Link) { l.Channels = n }) }

func mtu(n int) func(*world) { return on("eth2", func(l *netdev.Link) { l.MTU = n }) }

var hitless = func(w *world) { w.cfg.Hitless = true }

func TestEveryDriver(t *testing.T) {
	// On Linux 6.1: what auto picks without and with hitless, whether XDP sends to it, and what is turned off beside LRO.
	rows := map[string]string{
		"atlantic i40e igb ixgbe mlx5_core mvneta mvpp2 st_gmac virtio_net": "xdp xdp true []",
		"bnxt_en ena fsl_dpaa2_eth fsl_enetc hv_netvsc igc qede sfc":        "xdp tc true []",

		"ice":                            "xdp tc true [rx-vlan-hw-parse rx-vlan-stag-hw-parse]",
		"vmxnet3":                        "tc tc true []",
		"cpsw ixgbevf mlx4_en nfp nicvf": "tc tc false []",
		"cpsw-switch dsa lan78xx":        "tc tc false [rx-vlan-filter]",
		"iavf":                           "tc tc false [rx-vlan-hw-parse rx-vlan-stag-hw-parse]",
		"aqc111 e1000 igbvf":             "tc tc false [rx-vlan-hw-parse]",
	}
	tested := 0
	for names, want := range rows {
		for name := range strings.FieldsSeq(names) {
			plan := func(more ...func(*world)) *Plan {
				w := newWorld("eth2")
				steps(driverIs(name), channels(8), steps(more...))(w)
				return w.plan(t)
			}
			port := plan(ask(XDP), run).Ports[0]
			if got := fmt.Sprintf("%s %s %v %v", plan().Path.Name, plan(hitless).Path.Name, !port.ViaTC, port.Offloads[1:]); got != want {
				t.Errorf("%s: %s, want %s", name, got, want)
			}
			tested++
		}
	}
	if tested != len(drivers) {
		t.Errorf("%d of %d drivers have a row here", tested, len(drivers))
	}
}

func TestAutoKnowsBeforeItAttaches(t *testing.T) {
	fixed := on("eth2", func(l *netdev.Link) { l.FixedOn = []string{stripServiceTag} })
	vfs := on("eth2", func(l *netdev.Link) { l.VFs = 2 })
	check(t, map[string]row{
		"stmmac":              {"eth*", steps(driverIs("st_gmac"), fixed), "tc: eth1 eth2", "cannot turn off rx-vlan-stag-hw-parse"},
		"SR-IOV":              {"eth*", steps(driverIs("ixgbe"), vfs), "tc: eth1 eth2", "virtual functions"},
		"few channels":        {"eth*", steps(driverIs("i40e"), channels(7)), "tc: eth1 eth2", "fewer channels"},
		"jumbo frames":        {"eth*", mtu(9000), "tc: eth1 eth2", "an MTU of 9000"},
		"unknown, no promise": {"eth*", steps(driverIs("new"), features(cannotTx)), "tc: eth1 eth2", "(new) cannot"},
		"unknown, hitless":    {"eth*", steps(driverIs("new"), features(full), hitless), "tc: eth1 eth2", "may drop the link"},
		"igc on 6.13":         {"eth*", steps(driverIs("igc"), kernel(13), hitless), "tc: eth1 eth2", "may drop the link"},
		"igc on 6.14":         {"eth*", steps(driverIs("igc"), kernel(14), hitless), "xdp: eth1 eth2", "0 warnings"},
		"igc by name":         {"eth*", steps(driverIs("igc"), ask(XDP), hitless), "xdp: eth1 eth2", "may drop the link of eth2"},
		"vmxnet3 on 6.12":     {"eth*", steps(driverIs("vmxnet3"), kernel(12), hitless), "xdp: eth1 eth2", "0 warnings"},
		"a restart from tc":   {"eth*", inherit(false), "tc: eth1 eth2", "eth1 was on tc before the restart"},
		"a restart from xdp":  {"eth*", inherit(true), "xdp: eth1 eth2", "0 warnings"},
	})
}

func TestWhatXDPDoesOnAPort(t *testing.T) {
	const switches, passes, absent = "switches", "passes all to tc", "is absent"
	now := func(change func(*Attachment)) func(*world) {
		return steps(run, func(w *world) {
			h := w.obs.Attached["eth2"]
			change(&h)
			w.obs.Attached["eth2"] = h
		})
	}
	otherFails := steps(attachedAs("eth2", Attachment{XDP: true}), attachedAs("eth1", Attachment{XDPFailure: errors.New("DCB")}))
	for name, c := range map[string]struct {
		setUp         func(*world)
		want, warning string
	}{
		"all is well":         {run, switches, "0 warnings"},
		"a little more MTU":   {steps(run, mtu(3000)), switches, "0 warnings"},
		"jumbo frames":        {steps(run, mtu(9000)), absent, "the MTU of eth2 has been raised"},
		"ethtool -L":          {steps(driverIs("mlx5_core"), channels(8), run, channels(4)), passes, "combined 8"},
		"rxvlan on":           {now(func(h *Attachment) { h.Offloads = map[string]bool{stripTag: true} }), passes, "0 warnings"},
		"a filter":            {now(func(h *Attachment) { h.Ingress = make([]bpf.Filter, 1) }), passes, "0 warnings"},
		"an egress filter":    {now(func(h *Attachment) { h.Egress = true }), passes, "0 warnings"},
		"a shaper":            {steps(run, on("eth2", func(l *netdev.Link) { l.Shaped = true })), passes, "0 warnings"},
		"it drops":            {now(func(h *Attachment) { h.XDPDrops = true }), passes, "being dropped on their way out of eth2"},
		"it was replaced":     {now(func(h *Attachment) { h.XDP, h.ForeignXDP = false, 7 }), absent, "another XDP program"},
		"it cannot come back": {now(func(h *Attachment) { h.XDP, h.XDPFailure = false, errors.New("no") }), absent, "through tc: no"},
		"another port fails":  {otherFails, passes, "fell back to tc: DCB"},
		"inherited, on tc":    {steps(inherit(true), on("eth1", func(l *netdev.Link) { l.MTU = 9000 })), passes, "0 warnings"},
		"but tc is asked":     {steps(inherit(true), ask(TC)), absent, "0 warnings"},
		"but a swap resets":   {steps(inherit(true), driverIs("igc")), absent, "0 warnings"},
	} {
		w := newWorld("eth1", "eth2")
		c.setUp(w)
		p := w.plan(t)
		port, got := p.Ports[1], switches
		if !port.XDP {
			got = absent
		} else if port.ViaTC || p.Path.Name != XDP {
			got = passes
		}
		if _, details := w.outcome(); got != c.want || !strings.Contains(details, c.warning) {
			t.Errorf("%s: the program %s, with:\n%s", name, got, details)
		}
	}
}
