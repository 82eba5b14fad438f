package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"snoopd/bpf"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/netdev"
	"snoopd/fdb"
	"snoopd/snoop"
)

// newBridgeWorld has eth1 and eth2 in the bridge br0, and a switch that is about to start on it.
func newBridgeWorld() *world {
	w := newWorld()
	w.cfg.Bridge, w.cfg.BridgeMode = "br0", AutoMode
	index := w.add("br0", netdev.KindBridge)
	w.obs.Bridge = linuxbridge.Bridge{Index: index, TPID: fdb.TPIDCustomer, Members: map[int]linuxbridge.Member{}}
	for _, name := range []string{"br0", "eth1", "eth2"} {
		w.enlist(name)
	}
	return w
}

func (w *world) enlist(name string) {
	if name != "br0" {
		w.change(name, func(l *netdev.Link) { l.Master = w.obs.Bridge.Index })
	}
	index := byName(w.obs.Links)[name].Index
	w.obs.Bridge.Members[index] = linuxbridge.Member{State: linuxbridge.Forwarding, Router: linuxbridge.RouterAuto}
}

func (w *world) member(name string, f func(*linuxbridge.Member)) {
	index := byName(w.obs.Links)[name].Index
	m := w.obs.Bridge.Members[index]
	f(&m)
	w.obs.Bridge.Members[index] = m
}

func TestBridgeMode(t *testing.T) {
	locked := func(w *world) { w.member("eth1", func(m *linuxbridge.Member) { m.Locked = true }) }
	for name, c := range map[string]struct {
		change func(*world)
		mode   Mode
		says   string // in the reason or a warning
	}{
		"plain":        {func(*world) {}, Forward, "no firewall"},
		"by name":      {func(w *world) { w.cfg.BridgeMode = Prune }, Prune, "asked for"},
		"bridge rules": {func(w *world) { w.obs.Firewall.Bridge = "a chain" }, Prune, "a chain"},
		"IP rules":     {func(w *world) { w.obs.Firewall.IP[1], w.obs.Firewall.CallsIP[0] = "a chain", true }, Forward, "no firewall"},
		"called":       {func(w *world) { w.obs.Firewall.IP[1], w.obs.Bridge.CallsIP[1] = "a chain", true }, Prune, "br_netfilter"},
		"on a member":  {func(w *world) { w.obs.Firewall.Devices = map[string]string{"eth*": "a chain"} }, Prune, "a chain"},
		"elsewhere":    {func(w *world) { w.obs.Firewall.Devices = map[string]string{"wan": "a chain"} }, Forward, "no firewall"},
		"bypassed":     {func(w *world) { w.obs.Firewall.Bridge, w.cfg.BridgeMode = "a chain", Forward }, Forward, "bypasses"},
		"locked":       {locked, Prune, "eth1 is locked"},
		"overruled":    {func(w *world) { locked(w); w.cfg.BridgeMode = Forward }, Prune, "though forward was asked for"},
		"802.1ad":      {func(w *world) { w.obs.Bridge.VLANFiltering, w.obs.Bridge.TPID = true, fdb.TPIDService }, Prune, "802.1ad"},
		"tunnels":      {func(w *world) { w.member("eth2", func(m *linuxbridge.Member) { m.Tunnels = true }) }, Prune, "vlan_tunnel"},
		"backup": {func(w *world) {
			w.member("eth2", func(m *linuxbridge.Member) { m.HasBackup = true })
		}, Prune, "only the streams"},
		"not taken": {func(w *world) {
			w.obs.Failures[Attempt{Index: byName(w.obs.Links)["eth2"].Index, Name: "eth2"}] = errors.New("in use")
		}, Prune, "does not snoop on eth2"},
		"hardware, later": {func(w *world) {
			w.strict = Lenient
			w.member("eth2", func(m *linuxbridge.Member) { m.InHardware = true })
		}, Prune, "forwards in hardware"},
		"absent": {func(w *world) { w.cfg.Bridge, w.obs.Bridge = "br9", linuxbridge.Bridge{} }, Forward, "taken when it comes"},
	} {
		w := newBridgeWorld()
		c.change(w)
		p, err := Make(w.cfg, w.obs, w.strict)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if text := fmt.Sprint(p.Bridge.Reason, p.Warnings); p.Bridge.Mode != c.mode || !strings.Contains(text, c.says) {
			t.Errorf("%s: %s: %s", name, p.Bridge.Mode, text)
		}
	}
}

func TestBridgeThatCannotBeHad(t *testing.T) {
	for want, change := range map[string]func(*world){
		"not a Linux bridge":   func(w *world) { w.cfg.Bridge = "eth1" },
		"forwards in hardware": func(w *world) { w.member("eth2", func(m *linuxbridge.Member) { m.InHardware = true }) },
	} {
		w := newBridgeWorld()
		change(w)
		if _, err := Make(w.cfg, w.obs, Strict); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestMembersTakeTheBridgesSettings(t *testing.T) {
	w := newBridgeWorld()
	w.cfg.Ports = []Selector{{PortConfig: snoop.PortConfig{Name: "*", MaxGroups: 7}}}
	w.obs.Bridge.VLANFiltering = true
	w.member("eth1", func(m *linuxbridge.Member) {
		m.VLANs, m.PVID, m.Router, m.FastLeave, m.State = []uint16{10, 20}, 20, linuxbridge.RouterNever, true, linuxbridge.Blocking
	})
	w.member("br0", func(m *linuxbridge.Member) { m.VLANs, m.AllMulticast = []uint16{10}, true })
	eth1 := byName(w.obs.Links)["eth1"].Index
	w.add("eth1.30", "vlan")
	w.change("eth1.30", func(l *netdev.Link) { l.Peer, l.VLAN = eth1, 30 })
	w.obs.Permanent = []linuxbridge.GroupEntry{{Port: eth1, VLAN: 10, Group: netip.MustParseAddr("239.1.1.1")}}
	p, err := Make(w.cfg, w.obs, Strict)
	if err != nil {
		t.Fatal(err)
	}
	first, second, box := p.Ports[0], p.Ports[1], p.Ports[2]
	if c := first.Config; c.VLAN != 20 || !slices.Equal(c.Tagged, []uint16{10}) || c.Router != snoop.RouterNever || !c.FastLeave ||
		c.MaxGroups != 7 || !first.Member.Standby || !slices.Equal(first.Member.Diverted, []uint16{30}) {
		t.Errorf("eth1: %+v, %+v", c, first.Member)
	}
	if !strings.Contains(second.Member.Blocked, "none of the bridge's VLANs") || second.Member.Standby {
		t.Errorf("eth2: %+v", second.Member)
	}
	if c := box.Config; c.Name != "br0" || c.Router != snoop.RouterAlways || c.MaxGroups != 0 || !box.ViaTC {
		t.Errorf("the box: %+v", c)
	}
	if fmt.Sprint(p.Bridge.Static) != "[{10 239.1.1.1 [] [eth1]}]" || p.Path.Name != TC || len(p.Warnings) > 0 {
		t.Errorf("%+v, %+v, %v", p.Bridge, p.Path, p.Warnings)
	}
}

func TestFilterAheadOnTheBridgeDevice(t *testing.T) {
	for device, want := range map[string]bool{"br0": true, "eth1": false} {
		w := newBridgeWorld()
		w.run()
		attached := w.obs.Attached[device]
		attached.Ingress = []bpf.Filter{{Name: "tc filter u32 at pref 10"}}
		w.obs.Attached[device] = attached
		_, details := w.outcome()
		if warned := strings.Contains(details, "may keep the members' joins"); warned != want {
			t.Errorf("with a filter on %s: %s", device, details)
		}
	}
}
