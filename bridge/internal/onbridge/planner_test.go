package onbridge

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"snoopd/bpf"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// The interfaces' indexes. Each port's number is its index too.
const (
	br0 = iota + 1
	eth1
	eth2
)

// world is a made-up bridge br0 with the members eth1 and eth2, and a switch that is about to start on it.
type world struct {
	selection
	strict plan.Strictness
}

func newWorld() *world {
	w := &world{strict: plan.Strict}
	w.cfg = plan.Config{Datapath: plan.Auto, Bridge: "br0"}
	w.bridge = linuxbridge.Bridge{Index: br0, TPID: fdb.TPIDCustomer, Members: map[int]linuxbridge.Member{}}
	w.obs = plan.Observed{
		Links:    netdev.Links{},
		Attached: map[string]plan.Attachment{},
		Failures: map[plan.Attempt]error{},
		Path:     plan.Named(plan.TC),
	}

	w.add(br0, "br0", netdev.KindBridge, 0)
	w.add(eth1, "eth1", netdev.KindNIC, br0)
	w.add(eth2, "eth2", netdev.KindNIC, br0)
	return w
}

func (w *world) add(index int, name, kind string, master int) {
	w.obs.Links[index] = netdev.Link{
		Index: index, Name: name, Kind: kind, Master: master, Ethernet: true, Enabled: true, Up: true, MTU: 1500,
	}
	w.bridge.Members[index] = linuxbridge.Member{State: linuxbridge.Forwarding, Router: linuxbridge.RouterAuto}
}

func (w *world) change(index int, edit func(*linuxbridge.Member)) {
	m := w.bridge.Members[index]
	edit(&m)
	w.bridge.Members[index] = m
}

func (w *world) attached(index int, found bpf.Survey) {
	l := w.obs.Links[index]
	condition := attach.Condition{Survey: found}
	w.obs.Attached[l.Name] = plan.Attachment{Index: index, Name: l.Name, Master: l.Master, Condition: condition}
}

func (w *world) configure(c snoop.PortConfig) {
	w.cfg.Ports = append(w.cfg.Ports, plan.Selector{PortConfig: c})
}

func (w *world) ask(mode Mode) { w.cfg.BridgeMode = string(mode) }

func (w *world) plan(t *testing.T) (*plan.Plan, *layout) {
	t.Helper()
	p, l, err := makePlan(w.selection, w.strict)
	if err != nil {
		t.Fatal(err)
	}

	var ports []loop.Port
	for _, port := range l.ports {
		ports = append(ports, loop.Port{ID: port.index, Config: port.PortConfig})
	}
	l.number(ports)
	l.snoop = snoop.DefaultConfig()
	return p, l
}

func inHardware(w *world) { w.change(eth2, func(m *linuxbridge.Member) { m.InHardware = true }) }

func TestMode(t *testing.T) {
	for _, row := range []struct {
		name   string
		asked  Mode
		change func(*world)
		want   Mode
		says   string // in the reason or a warning
	}{
		{"auto", Auto, func(*world) {}, Prune, "bypasses nothing"},
		{"forward", Forward, func(*world) {}, Forward, "asked for"},
		{"watch", Watch, func(*world) {}, Watch, "changes nothing"},
		{"xdp", Auto, func(w *world) { w.cfg.Datapath = plan.XDP }, Prune, "needs --bridge-mode forward"},
		{"locked", Forward, func(w *world) {
			w.change(eth1, func(m *linuxbridge.Member) { m.Locked = true })
		}, Prune, "though forward was asked for, since eth1 is locked"},
		{"802.1ad", Forward, func(w *world) {
			w.bridge.VLANFiltering = true
			w.bridge.TPID = fdb.TPIDService
		}, Prune, "802.1ad"},
		{"tunnels", Forward, func(w *world) {
			w.change(eth2, func(m *linuxbridge.Member) { m.Tunnels = true })
		}, Prune, "vlan_tunnel"},
		{"a member cannot be taken", Forward, func(w *world) {
			w.obs.Failures[plan.Attempt{Index: eth2, Name: "eth2"}] = errors.New("in use")
		}, Prune, "does not snoop on eth2"},
		{"a switch chip is watched", Watch, inHardware, Watch, ""},
		{"a switch chip comes later", Auto, func(w *world) {
			w.strict = plan.Lenient
			inHardware(w)
		}, Prune, "forwards in hardware"},
		{"no TCX", Auto, func(w *world) { w.attached(eth1, bpf.Survey{Clsact: true}) }, Prune, "ingress` fails on eth1"},
		{"absent", Auto, func(w *world) {
			w.cfg.Bridge = "br9"
			w.bridge = linuxbridge.Bridge{}
		}, Prune, "taken when it comes"},
	} {
		t.Run(row.name, func(t *testing.T) {
			w := newWorld()
			w.ask(row.asked)
			row.change(w)

			p, l := w.plan(t)
			if text := fmt.Sprint(l.reason, p.Warnings); l.mode != row.want || !strings.Contains(text, row.says) {
				t.Errorf("%s: %s", l.mode, text)
			}
		})
	}
}

func TestBridgeThatCannotBeHad(t *testing.T) {
	for want, change := range map[string]func(*world){
		"not a Linux bridge":      func(w *world) { w.cfg.Bridge = "eth1" },
		"use --bridge-mode watch": inHardware,
	} {
		w := newWorld()
		change(w)
		if _, _, err := makePlan(w.selection, plan.Strict); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestMembersTakeTheBridgesSettings(t *testing.T) {
	w := newWorld()
	w.configure(snoop.PortConfig{Name: "*", MaxGroups: 7})
	w.bridge.VLANFiltering = true
	w.bridge.Members[eth1] = linuxbridge.Member{VLANs: []uint16{10, 20}, PVID: 20, State: linuxbridge.Blocking}
	w.bridge.Members[br0] = linuxbridge.Member{VLANs: []uint16{10}, AllMulticast: true, State: linuxbridge.Forwarding}
	w.obs.Links[9] = netdev.Link{Index: 9, Name: "eth1.30", Kind: "vlan", Peer: eth1, VLAN: 30}

	p, _ := w.plan(t)

	first := p.Ports[0]
	if c := first.Config; c.VLAN != 20 || !slices.Equal(c.Tagged, []uint16{10}) || c.MaxGroups != 7 {
		t.Errorf("eth1: %+v", c)
	}
	if !first.Shared.Standby || !slices.Equal(first.Shared.Diverted, []uint16{30}) {
		t.Errorf("eth1: %+v", first.Shared)
	}
	if second := p.Ports[1].Shared; !strings.Contains(second.Blocked, "none of the bridge's VLANs") || second.Standby {
		t.Errorf("eth2: %+v", second)
	}
	if c := p.Ports[2].Config; c.Name != "br0" || c.Router != snoop.RouterAlways || c.MaxGroups != 0 {
		t.Errorf("the box: %+v", c)
	}
	if p.Path.Name != plan.TC || len(p.Warnings) > 0 {
		t.Errorf("%+v, %v", p.Path, p.Warnings)
	}
}

// A bridge that floods applies neither setting, so in prune mode they must take nothing away.
func TestOnlyForwardModeTakesOverWhatCutsStreams(t *testing.T) {
	for mode, want := range map[Mode]bool{Prune: false, Forward: true} {
		w := newWorld()
		w.ask(mode)
		w.bridge.Members[eth1] = linuxbridge.Member{State: linuxbridge.Forwarding, Router: linuxbridge.RouterNever, FastLeave: true}

		p, _ := w.plan(t)
		if c := p.Ports[0].Config; c.FastLeave != want || (c.Router == snoop.RouterNever) != want {
			t.Errorf("%s: %+v", mode, c)
		}
	}
}

func TestOnlyAPolicyHoldsControlFrames(t *testing.T) {
	w := newWorld()
	w.configure(snoop.PortConfig{Name: "eth1", Router: snoop.RouterNever})
	w.configure(snoop.PortConfig{Name: "eth2", Router: snoop.RouterAlways, FastLeave: true})
	_, l := w.plan(t)
	l.snoop.MLD.Proxy = true

	policed := l.steering().Policed
	if got := slices.Collect(policed[fdb.IPv4].All); !slices.Equal(got, []int{eth1}) {
		t.Errorf("IGMP is held from %v", got)
	}
	if got := slices.Collect(policed[fdb.IPv6].All); !slices.Equal(got, []int{br0, eth1, eth2}) {
		t.Errorf("under a proxy, MLD is held from %v", got)
	}
}
