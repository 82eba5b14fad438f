package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/netdev"
	"snoopd/snoop"
)

var (
	full      = netdev.XDPFeatures{Known: true, Receive: true, Redirect: true, Transmit: true}
	cannotTx  = netdev.XDPFeatures{Known: true, Receive: true, Redirect: true}
	dropsOnly = netdev.XDPFeatures{Known: true, Receive: true}
)

// world is a made-up box, and a switch on it.
type world struct {
	cfg    Config
	obs    Observed
	strict Strictness
}

// newWorld has the NICs eth1 and eth2, and a switch that is about to start on the given names.
func newWorld(ports ...string) *world {
	w := &world{
		cfg: Config{Datapath: Auto}, strict: Strict,
		obs: Observed{Links: netdev.Links{}, Ports: map[string]bool{}, Attached: map[string]Attachment{}, Failures: map[Attempt]error{},
			Path: Named(TC), Machine: netdev.Machine{Kernel: netdev.Version{Major: 6, Minor: 1}, CPUs: 8}},
	}
	for _, name := range ports {
		w.cfg.Ports = append(w.cfg.Ports, Selector{PortConfig: snoop.PortConfig{Name: name}})
	}
	w.add("eth1", netdev.KindNIC)
	w.add("eth2", netdev.KindNIC)
	return w
}

func (w *world) add(name, kind string) int {
	index := len(w.obs.Links) + 100
	w.obs.Links[index] = netdev.Link{Index: index, Name: name, Kind: kind, Ethernet: true, Enabled: true, Up: true, MTU: 1500,
		NIC: netdev.NIC{Driver: "igb"}}
	return index
}

func (w *world) change(name string, f func(*netdev.Link)) {
	l := byName(w.obs.Links)[name]
	f(&l)
	w.obs.Links[l.Index] = l
}

func (w *world) addLocal(name string) {
	outer, inner := w.add(name, netdev.KindVeth), w.add(netdev.InnerName(name), netdev.KindVeth)
	w.change(name, func(l *netdev.Link) { l.Peer, l.MTU = inner, 9000 })
	w.change(netdev.InnerName(name), func(l *netdev.Link) { l.Peer = outer })
}

// attach has a new port's interface taken.
func (w *world) attach(name string, h Attachment) {
	h.Index, h.Name, h.New = byName(w.obs.Links)[name].Index, name, true
	w.obs.Attached[name] = h
}

// run carries the plan out without a failure. What follows is a link event.
func (w *world) run() {
	p, err := Make(w.cfg, w.obs, w.strict)
	if err != nil {
		panic(err)
	}
	w.obs.Path, w.obs.Asked, w.strict = p.Path, w.cfg.Datapath, Lenient
	for _, port := range p.Ports {
		w.obs.Ports[port.Config.Name] = true
		l := port.Link
		attached := Attachment{Index: l.Index, Name: l.Name, Addresses: l.Addresses, XDP: port.XDP}
		if port.XDP {
			attached.XDPMTU = l.MTU
		}
		if l.Exists() {
			w.obs.Attached[port.Config.Name] = attached
		}
	}
}

// outcome describes the plan as "xdp: eth1 eth2?", where ? marks a port without an
// interface and ! a fallback, with the reason, the lost ports and the warnings below.
func (w *world) outcome() (summary, details string) {
	p, err := Make(w.cfg, w.obs, w.strict)
	if err != nil {
		return "error", err.Error()
	}
	summary = string(p.Path.Name) + map[bool]string{true: "!"}[p.Path.Fallback] + ":"
	for _, port := range p.Ports {
		summary += " " + port.Config.Name + map[bool]string{false: "?"}[port.Link.Exists()]
	}
	var lost []string
	for _, loss := range p.Lost {
		lost = append(lost, loss.Port)
	}
	details = fmt.Sprintf("%s\nlost %v, make local %v\n%d warnings", p.Path.Reason, lost, p.MakeLocal, len(p.Warnings))
	for _, warning := range p.Warnings {
		details += "\n" + warning.Text
	}
	return summary, details
}

type row struct {
	ports   string
	setUp   func(*world)
	summary string
	detail  string
}

func check(t *testing.T, rows map[string]row) {
	for name, r := range rows {
		w := newWorld(strings.Fields(r.ports)...)
		if r.setUp != nil {
			r.setUp(w)
		}
		if summary, details := w.outcome(); summary != r.summary || !strings.Contains(details, r.detail) {
			t.Errorf("%s: want %q with %q, got %q with:\n%s", name, r.summary, r.detail, summary, details)
		}
	}
}

func steps(all ...func(*world)) func(*world) {
	return func(w *world) {
		for _, step := range all {
			step(w)
		}
	}
}

func on(name string, f func(*netdev.Link)) func(*world) { return func(w *world) { w.change(name, f) } }

func ask(d Datapath) func(*world) { return func(w *world) { w.cfg.Datapath = d } }

func veth(name string) func(*world) { return func(w *world) { w.add(name, netdev.KindVeth) } }

func attachedAs(name string, h Attachment) func(*world) { return func(w *world) { w.attach(name, h) } }

func features(f netdev.XDPFeatures) func(*world) {
	return on("eth2", func(l *netdev.Link) { l.XDPFeatures = f })
}

func address(name, ip string) func(*world) {
	return on(name, func(l *netdev.Link) { l.Addresses = append(l.Addresses, netdev.Address{IP: netip.MustParseAddr(ip)}) })
}

func driverIs(name string) func(*world) { return on("eth2", func(l *netdev.Link) { l.Driver = name }) }

func vanish(name string) func(*world) {
	return func(w *world) { delete(w.obs.Links, byName(w.obs.Links)[name].Index) }
}

var (
	run       = (*world).run
	reload    = func(w *world) { w.strict = Strict }
	addressed = address("eth2", "192.0.2.1")
	enslaved  = func(w *world) {
		bridge := w.add("br0", "bridge")
		w.change("eth2", func(l *netdev.Link) { l.Master = bridge })
	}
	inUse = func(w *world) { w.obs.Failures[Attempt{Index: 101, Name: "eth2"}] = errors.New("in use") }
	local = func(w *world) { w.cfg.Local = "box" }
)

func TestWhichInterfacesArePorts(t *testing.T) {
	check(t, map[string]row{
		"by name, in order":    {"eth2 eth1", nil, "xdp: eth2 eth1", "0 warnings"},
		"by number":            {"v* eth1", steps(veth("v10"), veth("v2")), "tc: v2 v10 eth1", "0 warnings"},
		"once":                 {"eth* eth2", nil, "xdp: eth1 eth2", ""},
		"a name that is not":   {"eth1 eth9", nil, "error", "port eth9 does not exist"},
		"one that is optional": {"eth1 eth9", func(w *world) { w.cfg.Ports[1].Optional = true }, "xdp: eth1", "0 warnings"},
		"not Ethernet":         {"eth2", on("eth2", func(l *netdev.Link) { l.Ethernet = false }), "error", "not an Ethernet"},
		"nor by a pattern":     {"eth*", on("eth2", func(l *netdev.Link) { l.Ethernet = false }), "xdp: eth1", "0 warnings"},
		"an address":           {"eth1 eth2", addressed, "error", "has the address 192.0.2.1"},
		"an address, matched":  {"eth*", addressed, "xdp: eth1", "not switching: port eth2 has the address"},
		"an address, forced":   {"eth2", steps(addressed, func(w *world) { w.cfg.Force = true }), "xdp: eth2", "0 warnings"},
		"a master":             {"eth2", enslaved, "error", "belongs to br0; release it with `ip link set eth2 nomaster`"},
		"a failed try":         {"eth2", inUse, "error", "in use"},
		"that, matched":        {"eth*", inUse, "xdp: eth1", "not switching: in use"},
		"set down":             {"eth2", on("eth2", func(l *netdev.Link) { l.Enabled = false }), "xdp: eth2", "`ip link set eth2 up`"},
		"a warning":            {"eth2", attachedAs("eth2", Attachment{Warnings: []string{"no LRO"}}), "xdp: eth2", "eth2: no LRO"},

		"local, to be made": {"eth1", local, "xdp: eth1 box?", "make local true"},
		"local, left over":  {"*", steps(local, func(w *world) { w.addLocal("box") }), "xdp: eth1 eth2 box", "make local false"},
		"another's local":   {"*", func(w *world) { w.addLocal("other") }, "xdp: eth1 eth2", "0 warnings"},
		"local, name taken": {"eth1", steps(local, veth("box")), "error", "exists already"},
	})
}

func TestWhileRunning(t *testing.T) {
	rename := on("eth2", func(l *netdev.Link) { l.Name = "eth5" })
	comesBack := steps(run, vanish("eth2"), func(w *world) {
		delete(w.obs.Attached, "eth2")
		w.add("eth2", netdev.KindNIC)
	})
	check(t, map[string]row{
		"nothing happens":        {"eth*", run, "xdp: eth1 eth2", "lost [], make local false\n0 warnings"},
		"a named port vanishes":  {"eth1 eth2", steps(run, vanish("eth2")), "xdp: eth1 eth2?", "eth2 does not exist, or is gone"},
		"a reload does not mind": {"eth1 eth2", steps(run, vanish("eth2"), reload), "xdp: eth1 eth2?", "lost [eth2]"},
		"a match vanishes":       {"eth*", steps(run, vanish("eth2")), "xdp: eth1", "lost [eth2], make local false\n0 warnings"},
		"a match is renamed":     {"eth*", steps(run, rename), "xdp: eth1 eth5", "lost [eth2]"},
		"it comes back":          {"eth2", comesBack, "xdp: eth2", "0 warnings"},
		"it comes back unusable": {"eth2", steps(comesBack, addressed), "xdp: eth2?", "1 warnings\nnot switching"},
		"a refusal clears": {"eth*", steps(enslaved, run, on("eth2", func(l *netdev.Link) { l.Master = 0 })),
			"xdp: eth1 eth2", "0 warnings"},
		"a reload names a new one": {"eth1", steps(run, addressed, reload, func(w *world) { w.cfg = newWorld("eth1", "eth2").cfg }),
			"error", "address"},
	})
}

func TestLimitOfPorts(t *testing.T) {
	many := func(prefix string, n int) func(*world) {
		return func(w *world) {
			for i := range n {
				w.add(fmt.Sprint(prefix, i), netdev.KindVeth)
			}
		}
	}
	check(t, map[string]row{"at the start": {"v*", many("v", 257), "error", "257 ports were given, and the limit is 256"}})
	w := newWorld("v*")
	steps(many("vb", 255), run, many("va", 2))(w)
	summary, details := w.outcome()
	if strings.Count(summary, " vb") != 255 || !strings.Contains(summary, "va0") ||
		!strings.Contains(details, "va1 is past the limit") {
		t.Errorf("%s\n%s", summary, details)
	}
}

func TestChoiceOfDatapath(t *testing.T) {
	attached := attachedAs("eth2", Attachment{XDP: true})
	failed := attachedAs("eth2", Attachment{XDPFailure: errors.New("the MTU is too large")})
	foreign := attachedAs("eth2", Attachment{Condition: attach.Condition{ForeignXDP: 7}})
	fallen := func(w *world) { w.obs.Path, w.cfg.Hitless = Path{Name: Packet, Reason: "no BPF", Fallback: true}, true }
	check(t, map[string]row{
		"NICs":                     {"eth*", nil, "xdp: eth1 eth2", "every port is a NIC"},
		"no port":                  {"v*", nil, "tc:", "no port is a NIC yet"},
		"a veth":                   {"eth1 v1", veth("v1"), "tc: eth1 v1", "v1 is a veth device"},
		"an old kernel and driver": {"eth*", driverIs("r8169"), "tc: eth1 eth2", "the driver of eth2 (r8169) cannot"},
		"a kernel that tells":      {"eth*", steps(driverIs("r8169"), features(full)), "xdp: eth1 eth2", ""},
		"that it cannot redirect":  {"eth*", features(dropsOnly), "tc: eth1 eth2", "(igb) cannot"},
		"it may transmit later":    {"eth*", features(cannotTx), "xdp: eth1 eth2", "0 warnings"},
		"but does not":             {"eth*", steps(features(cannotTx), attached), "tc!: eth1 eth2", "cannot transmit XDP"},
		"attaching fails":          {"eth*", failed, "tc!: eth1 eth2", "fell back to tc: the MTU is too large"},
		"another program": {"eth*", foreign, "tc!: eth1 eth2",
			"eth2: another XDP program (id 7) is attached and was left alone"},
		"tc by name":             {"eth*", ask(TC), "tc: eth1 eth2", "asked for by name"},
		"xdp by name, on a veth": {"v1", steps(veth("v1"), ask(XDP)), "xdp: v1", "xdp on veths (v1)"},
		"xdp by name, no transmit": {"eth*", steps(ask(XDP), features(cannotTx), attached), "xdp: eth1 eth2",
			"XDP cannot transmit on eth2"},
		"xdp by name, no redirect":  {"eth*", steps(ask(XDP), features(dropsOnly), attached), "error", "cannot redirect"},
		"xdp by name fails":         {"eth*", steps(ask(XDP), failed), "error", "cannot use the xdp datapath: the MTU"},
		"xdp by name, another's":    {"eth*", steps(ask(XDP), foreign), "error", "leaves it alone"},
		"no BPF":                    {"eth*", fallen, "packet!: eth1 eth2", "fell back to packet: no BPF\nrestarts are not hitless"},
		"a veth joins xdp":          {"eth1 v*", steps(run, veth("v1")), "tc!: eth1 v1", "changed from xdp for a new port"},
		"a veth leaves tc":          {"eth1 v*", steps(veth("v1"), run, vanish("v1")), "tc: eth1", "v1 is a veth"},
		"a port stops transmitting": {"eth*", steps(run, features(cannotTx)), "xdp: eth1 eth2", "go through tc"},
		"a reload to auto":          {"eth*", steps(ask(TC), run, reload, ask(Auto)), "xdp: eth1 eth2", ""},
		"a reload to packet":        {"eth*", steps(run, reload, ask(Packet)), "error", "cannot change from xdp to packet"},
		"a reload from packet":      {"eth*", steps(fallen, run, reload, ask(TC)), "error", "cannot change from packet to tc"},
	})
}

func transmits(l *netdev.Link) { l.XDPFeatures = full }

func TestWhatEachPortNeeds(t *testing.T) {
	w := newWorld("eth1", "eth2", "v*", "v2")
	w.cfg.Ports[2].VLAN, w.cfg.Ports[3].VLAN = 10, 20
	steps(ask(XDP), local, veth("v1"), veth("v2"), on("eth2", func(l *netdev.Link) { l.Driver = "e1000" }))(w)
	w.addLocal("box")
	steps(on("v1", transmits), on("v2", transmits), on("eth2", transmits), run)(w)
	p, err := Make(w.cfg, w.obs, Strict)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, port := range p.Ports {
		got = append(got, fmt.Sprint(port.Config.Name, " ", port.Config.VLAN, port.Link.MTU, port.XDP, port.ViaTC, port.Offloads,
			len(port.XDPOffloads)))
	}
	want := "eth1 1 1500 true false [rx-lro] 2, eth2 1 1500 true false [rx-lro rx-vlan-hw-parse] 2, " +
		"v1 10 1500 true false [rx-lro] 4, v2 20 1500 true false [rx-lro] 4, box 1 9000 false true [rx-lro] 0"
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q", got)
	}
}
