package plan

import (
	"errors"
	"net"
	"testing"

	"snoopd/bpf"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
)

var (
	wait     = func(w *world) { w.cfg.Wait = true }
	force    = func(w *world) { w.cfg.Force = true }
	restart  = func(w *world) { w.obs.Restart, w.cfg.Hitless = true, true }
	setDown  = on("eth2", func(l *netdev.Link) { l.Enabled = false })
	settling = on("eth2", func(l *netdev.Link) { l.Settling = true })
)

// inherit has the last process's programs on eth1 and eth2.
func inherit(xdp bool) func(*world) {
	return steps(restart, func(w *world) { w.obs.Inherited = map[int]attach.Leftover{100: {XDP: xdp}, 101: {XDP: xdp}} })
}

func stack(upper, lower string) func(*world) {
	return func(w *world) {
		w.add(upper, "vlan")
		w.change(upper, func(l *netdev.Link) { l.Peer = byName(w.obs.Links)[lower].Index })
	}
}

func (w *world) plan(t *testing.T) *Plan {
	t.Helper()
	p, err := Make(w.cfg, w.obs, w.strict)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestOnePortsTroubleStaysWithIt(t *testing.T) {
	xdpFails := steps(ask(XDP), attachedAs("eth2", Attachment{XDPFailure: errors.New("no")}))
	for _, tolerant := range []func(*world){wait, restart} {
		check(t, map[string]row{
			"absent":         {"eth1 eth9", tolerant, "xdp: eth1 eth9?", "not switching: port eth9 does not exist"},
			"all absent":     {"eth9", tolerant, "tc: eth9?", "1 warnings"},
			"an address":     {"eth1 eth2", steps(tolerant, addressed), "xdp: eth1 eth2?", "has the address"},
			"a master":       {"eth1 eth2", steps(tolerant, enslaved), "xdp: eth1 eth2?", "belongs to br0"},
			"in use":         {"eth1 eth2", steps(tolerant, inUse), "xdp: eth1 eth2?", "in use"},
			"no XDP":         {"eth1 eth2", steps(tolerant, xdpFails), "tc!: eth1 eth2", "fell back to tc: no"},
			"local, taken":   {"eth1", steps(tolerant, local, veth("box")), "xdp: eth1 box?", "exists already"},
			"it comes later": {"eth1 v1", steps(tolerant, ask(TC), run, veth("v1")), "tc: eth1 v1", "0 warnings"},
		})
	}
}

func TestAddresses(t *testing.T) {
	slaac := steps(address("eth2", "2001:db8::1"), on("eth2", func(l *netdev.Link) { l.Addresses[0].Automatic = true }))
	vlan := steps(stack("eth2.100", "eth2"), address("eth2.100", "192.0.2.1"))
	bridged := steps(stack("q", "eth2"), stack("qq", "q"), func(w *world) {
		bridge := w.add("br0", "bridge")
		w.change("qq", func(l *netdev.Link) { l.Master = bridge })
	}, address("br0", "192.0.2.1"))
	farEnd := steps(stack("far", "eth2"), address("far", "192.0.2.1"), on("eth2", func(l *netdev.Link) { l.Peer = 102 }))
	check(t, map[string]row{
		"on a VLAN device":    {"eth2", vlan, "error", "carries eth2.100, which has the address 192.0.2.1"},
		"three floors up":     {"eth2", bridged, "error", "carries br0, which has the address 192.0.2.1"},
		"on a veth's far end": {"eth2", farEnd, "xdp: eth2", "0 warnings"},
		"stacked later":       {"eth2", steps(run, vlan), "xdp: eth2", "eth2.100, with the address 192.0.2.1, is stacked"},
		"stacked, without":    {"eth2", stack("mv0", "eth2"), "xdp: eth2", "mv0 is stacked on it and is dead"},
		"it appears":          {"eth2", steps(run, addressed), "xdp: eth2", "eth2: the address 192.0.2.1 is dead"},
		"despite force":       {"eth2", steps(force, run, addressed), "xdp: eth2", "is dead"},
		"before a restart":    {"eth2", steps(inherit(true), addressed), "xdp: eth2", "is dead"},
		"169.254":             {"eth2", address("eth2", "169.254.1.1"), "xdp: eth2", "169.254.1.1 is dead"},
		"and a real one":      {"eth2", steps(address("eth2", "169.254.1.1"), addressed), "error", "192.0.2.1"},
		"the kernel's":        {"eth2", slaac, "error", "2001:db8::1"},
		"that, with wait":     {"eth2", steps(wait, slaac), "xdp: eth2", "is dead"},
	})
}

func TestInterfacesThatOthersWant(t *testing.T) {
	check(t, map[string]row{
		"a match gains a master": {"eth*", steps(run, enslaved), "xdp: eth1", "lost [eth2]"},
		"a named port does":      {"eth1 eth2", steps(run, enslaved), "xdp: eth1 eth2?", "belongs to br0"},
		"a new match":            {"eth*", settling, "xdp: eth1", "0 warnings"},
		"that is down":           {"eth*", steps(settling, setDown), "xdp: eth1", "after `ip link set eth2 up`"},
		"a new, named one":       {"eth2", settling, "xdp: eth2", "0 warnings"},
		"a port is set down":     {"eth*", steps(run, settling, setDown), "xdp: eth1 eth2", "lost []"},
		"a Wi-Fi client":         {"eth2", on("eth2", func(l *netdev.Link) { l.WiFiStation = true }), "xdp: eth2", "4addr on"},
		"only a fan matches":     {"sn*", func(w *world) { w.add("snoopd-fan0", "tun") }, "tc:", "'sn*' matches no interface"},
		"only a local one":       {"lan*", func(w *world) { w.addLocal("lan") }, "tc:", "'lan*' matches no interface"},
		"local is deleted":       {"eth1", steps(local, run), "xdp: eth1 box?", "make local true"},
	})
}

func TestAltNames(t *testing.T) {
	alt := on("eth2", func(l *netdev.Link) { l.AltNames = []string{"uplink"} })
	check(t, map[string]row{
		"by name":          {"uplink", alt, "xdp: uplink", "0 warnings"},
		"not by a pattern": {"up*", alt, "tc:", "'up*' matches no interface"},
		"and a pattern":    {"eth* uplink", alt, "xdp: eth1 uplink", "0 warnings"},
		"twice":            {"eth2 uplink", alt, "error", "uplink is the same interface as port eth2"},
		"it is removed": {"uplink", steps(alt, run, on("eth2", func(l *netdev.Link) { l.AltNames = nil })),
			"xdp: uplink?", "[uplink]"},
		"a reload to it": {"eth2", steps(alt, run, func(w *world) { w.cfg = newWorld("uplink").cfg }), "xdp: uplink", "lost [eth2]"},
	})
}

func TestOthersFilters(t *testing.T) {
	filter := func(f bpf.Filter) func(*world) {
		f.Name = "filter"
		return attachedAs("eth2", Attachment{XDP: true, Condition: attach.Condition{Survey: bpf.Survey{Ingress: []bpf.Filter{f}}}})
	}
	onPacket := func(w *world) { w.obs.Path = Named(Packet) }
	check(t, map[string]row{
		"it continues":    {"eth2", filter(bpf.Filter{}), "xdp: eth2", "0 warnings"},
		"it accepts":      {"eth2", filter(bpf.Filter{MayAccept: true}), "xdp: eth2", "end its actions with `continue`"},
		"it is behind us": {"eth2", filter(bpf.Filter{Bypassed: true}), "xdp: eth2", "a pref below 49374"},
		"on packet":       {"eth2", steps(onPacket, filter(bpf.Filter{})), "packet: eth2", "use --datapath tc"},
	})
}

func TestWhichPortsAreBroughtUp(t *testing.T) {
	up := func(w *world) { w.cfg.Up = true }
	for name, c := range map[string]struct {
		ports string
		setUp func(*world)
		want  bool
	}{
		"without up":     {"eth2", setDown, false},
		"named":          {"eth2", steps(up, setDown), true},
		"matched":        {"eth[2]", steps(up, setDown), false},
		"set down later": {"eth2", steps(up, run, setDown), false},
		"then a reload":  {"eth2", steps(up, run, setDown, reload), true},
	} {
		w := newWorld(c.ports)
		c.setUp(w)
		if p := w.plan(t); p.Ports[0].BringUp != c.want || (len(p.Warnings) == 0) != c.want {
			t.Errorf("%s: %+v", name, p)
		}
	}
}

func TestLocalMAC(t *testing.T) {
	w, mac := newWorld("eth1"), net.HardwareAddr{2, 0, 0, 0, 0, 1}
	local(w)
	w.addLocal("box")
	if p := w.plan(t); p.LocalMAC != nil {
		t.Errorf("without local_mac, one that exists gets %v", p.LocalMAC)
	}
	w.cfg.LocalMAC = mac
	if p := w.plan(t); p.LocalMAC.String() != mac.String() {
		t.Errorf("it gets %v", p.LocalMAC)
	}
	w.change("box", func(l *netdev.Link) { l.MAC = mac })
	if p := w.plan(t); p.LocalMAC != nil {
		t.Error("it is set again")
	}
}
