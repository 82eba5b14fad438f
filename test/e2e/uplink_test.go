package e2e

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// control stands in a datapath's place. The ports are then in a plain Linux bridge, and no snoopd runs.
const control = "control"

// withControl is onAll for a test that the plain bridge must pass too.
func withControl(t *testing.T, test func(*rig)) {
	on(t, append(slices.Clone(everywhere), control), test)
}

// startOrBridge returns nil in the control.
func (r *rig) startOrBridge(timers []string, args ...string) *lab.Daemon {
	if r.Datapath != control {
		return r.start(timers, args...)
	}

	r.Bridge("", r.ports...)
	r.SetUp("br0", true)
	return nil
}

// lan is somebody else's network beyond the rig's port "up". A hub on the way lets a host see all that crosses that link.
type lan struct {
	*lab.Net
	r                            *rig
	sender, viewer, router, wire *lab.Host
	isOpenVSwitch                bool
}

var lanPorts = []string{"down", "sender", "viewer", "router"}

func newLAN(r *rig) *lan {
	n, hub := r.NewNet(), r.NewNet()
	l := &lan{Net: n, r: r, sender: n.Host("sender"), viewer: n.Host("viewer"), router: n.Host("router"), wire: hub.Host("wire")}

	n.Connect("down", hub, "lan")
	r.Connect("up", hub, "up")
	r.ports = append(r.ports, "up")
	hub.Bridge("mcast_snooping 0", "lan", "up", "wire")
	hub.SetUp("br0", true)

	l.wire.Tap()
	return l
}

func (l *lan) linuxBridge(options string) {
	l.Bridge(options+" mcast_igmp_version 3", lanPorts...)
	l.AddAddress("br0", "10.0.0.5/16")
	l.SetUp("br0", true)
}

// prunesAll keeps Open vSwitch from flooding the groups that nobody has joined.
const prunesAll = "other_config:mcast-snooping-disable-flood-unregistered=true"

func (l *lan) openVSwitch(options string) {
	l.isOpenVSwitch = true
	for _, h := range append([]*lab.Host{l.sender}, l.r.hosts...) {
		h.Offloads(h.Device, false, "tx-checksum-ip-generic") // in user space it finishes no checksum
	}
	l.OpenVSwitch(options, lanPorts...)
}

// startRouter has the router query IPv4.
func (l *lan) startRouter() {
	l.r.every(time.Second, l.router, l.router.Query(routerAddress, time.Second))
}

// besideEach runs a test with each kind of switch as the LAN's, on each datapath and on the plain bridge.
func besideEach(t *testing.T, switches map[string]func(*lan), test func(r *rig, l *lan)) {
	t.Parallel()
	for name, build := range switches {
		for _, datapath := range append(slices.Clone(everywhere), control) {
			t.Run(name+"/"+datapath, func(t *testing.T) {
				r := newRig(t, datapath)
				r.add(2)
				l := newLAN(r)
				build(l)
				test(r, l)
			})
		}
	}
}

// fromSnoopd counts the queries, advertisements and solicitations of any snoopd that have crossed the link.
func (l *lan) fromSnoopd() int {
	switchMAC := l.Link("br0").Attrs().HardwareAddr

	return len(l.wire.Tap().Controls(func(c lab.Control) bool {
		isLANs := c.Source == routerAddress || bytes.Equal(c.Frame[6:12], switchMAC)
		return c.Kind != igmp.Report && c.Kind != igmp.Leave && !isLANs
	}))
}

func (l *lan) queries() int { return len(l.wire.Tap().Controls(generalQuery)) }

// unwantedStreams starts 20 streams that nobody joins, and waits until the LAN keeps them from the link.
// The function that it returns fails the test if one has crossed since.
func (l *lan) unwantedStreams() (check func()) {
	var frames [][]byte
	for _, g := range lab.Groups(addr("239.9.9.1"), 20) {
		frames = append(frames, l.sender.Data(g, 64))
	}
	l.r.every(200*time.Millisecond, l.sender, frames...)

	count := func() int {
		return len(l.wire.Tap().Frames(func(f []byte) bool { return bytes.HasPrefix(f, frames[0][:5]) }))
	}

	var crossed int
	l.r.until("the LAN prunes", func() bool {
		crossed = count()
		time.Sleep(time.Second)
		return count() == crossed
	})
	return func() { l.r.expect(count() == crossed, "an unwanted stream has crossed the link") }
}

func TestUplinkDrawsNoStreamAndSilencesNoQuerier(t *testing.T) {
	besideEach(t, map[string]func(*lan){
		"a Linux bridge that is the querier": func(l *lan) { l.linuxBridge(querierBridge) },
		"a Linux bridge and a router":        func(l *lan) { l.linuxBridge(""); l.startRouter() },
		"Open vSwitch and an IPv4 router":    func(l *lan) { l.openVSwitch(prunesAll); l.startRouter() },
	}, func(r *rig, l *lan) {
		guest := r.hosts[0]
		staysAway := l.unwantedStreams()

		d := r.startOrBridge(quick, "--uplink", "up")
		check := guest.Join(group).Follow(l.sender.Stream(group))
		time.Sleep(quickGMI)
		queries := l.queries()
		r.until("the LAN's querier goes on", func() bool { return l.queries() > queries })

		check()
		staysAway()
		r.expect(l.fromSnoopd() == 0, "snoopd sent %d messages there", l.fromSnoopd())
		if d != nil {
			r.expect(!d.Status().Queriers[0].Self, "the querier is not obeyed: %+v", d.Status().Queriers)
			r.because(d, "up", true, "uplink, since it is named as one", ssm.String())
			r.reaches(l.sender, group, guest)
		}
	})
}

func TestNamedRouterPortIsQuietWithoutTheQuerier(t *testing.T) {
	onAll(t, func(r *rig) {
		guest := r.add(2)[0]
		l := newLAN(r)
		l.linuxBridge("")
		l.startRouter()
		staysAway := l.unwantedStreams()

		r.configured(quick, "[igmp]\nquerier = false\n[mld]\nquerier = false\n[[port]]\nname = 'up'\nrouter = 'always'")
		check := guest.Join(group).Follow(l.sender.Stream(group))
		time.Sleep(quickGMI)

		check()
		staysAway()
		r.expect(l.fromSnoopd() == 0, "snoopd sent %d messages there", l.fromSnoopd())
	})
}

// Open vSwitch follows RFC 4541 here: it sends no report towards a query from 0.0.0.0.
func TestGuestReachesAViewerBeyondAnUplink(t *testing.T) {
	besideEach(t, map[string]func(*lan){
		"a Linux bridge": func(l *lan) { l.linuxBridge("") },
		"Open vSwitch":   func(l *lan) { l.openVSwitch(prunesAll) },
	}, func(r *rig, l *lan) {
		guest := r.hosts[0]
		d := r.startOrBridge(quick, "--uplink", "up")

		viewer := l.viewer.Join(group)
		r.every(time.Second, l.viewer, l.viewer.Report(igmp.ToExclude, group)) // until that switch listens
		check := viewer.Follow(guest.Stream(group))
		time.Sleep(quickGMI + time.Second)
		check()

		if d != nil {
			r.reaches(guest, group) // the other guest is queried, and pruned
			r.contains(d.Ctl("status"), "uplink:    up (IGMP and MLD), since it is named as one; no querier", "--querier-address")
		}
	})
}

func TestLANWithoutAQuerierGoesOnFlooding(t *testing.T) {
	besideEach(t, map[string]func(*lan){
		"a Linux bridge": func(l *lan) { l.linuxBridge("mcast_membership_interval 200") },
		"Open vSwitch":   func(l *lan) { l.openVSwitch("") },
	}, func(r *rig, l *lan) {
		r.dropQueries(l.viewer)
		checks := []func(){l.viewer.Join(group).Follow(l.sender.Stream(group)), l.viewer.Join(group6).Follow(l.sender.Stream(group6))}

		r.startOrBridge(quick, "--uplink", "up")
		time.Sleep(quickGMI + time.Second)
		checks[0]()
		checks[1]()
		r.expect(l.fromSnoopd() == 0, "snoopd sent %d messages there", l.fromSnoopd())
	})
}

func TestTopologyChangeSendsNothingTowardsTheQuerier(t *testing.T) {
	besideEach(t, map[string]func(*lan){
		"a Linux bridge": func(l *lan) { l.linuxBridge("mcast_querier_interval 300"); l.startRouter() },
		"Open vSwitch":   func(l *lan) { l.openVSwitch(prunesAll); l.startRouter() },
	}, func(r *rig, l *lan) {
		// Open vSwitch keeps a router port for minutes, so it must not hear the queries of snoopd's start.
		var flags []string
		if l.isOpenVSwitch {
			flags = []string{"--uplink", "up"}
		}

		d := r.startOrBridge(quick, flags...)
		if d != nil && flags == nil {
			r.until("the querier's port is an uplink", func() bool { return len(d.Status().Uplinks) == 2 })
			r.contains(d.Ctl("status"), "another device is the querier there", "may send every stream for", "--uplink up")
		}
		time.Sleep(quickGMI) // for which that advertisement counts there
		staysAway := l.unwantedStreams()

		before := l.fromSnoopd()
		guest := r.hosts[0].Tap()
		r.every(2*time.Second, l.wire, bpdu(l.wire, topologyChange))
		if d != nil {
			r.sees(r.monitor(d), "topology", "up", "")
			r.until("the guest is queried", func() bool { return slices.ContainsFunc(guest.Controls(generalQuery), anonymous) })
		}
		time.Sleep(3 * time.Second)

		staysAway()
		r.expect(l.fromSnoopd() == before, "%d messages, then %d", before, l.fromSnoopd())
	})
}

func TestAnotherSnoopdsMessagesStopAtTheUplink(t *testing.T) {
	onAll(t, func(r *rig) {
		r.add(1)
		l := newLAN(r)
		l.linuxBridge("")
		inner := newBox(r.NewNet())
		r.Connect("inner", inner.Net, "outer")
		r.ports = append(r.ports, "inner")

		r.start(quick, "--uplink", "up").Settle()
		inner.Run(append(slices.Clone(quick), "*")...).Settle()
		between(inner.member, l.viewer, group).still()
		r.expect(l.fromSnoopd() == 0, "%d messages crossed the link", l.fromSnoopd())
	})
}

func TestUplinkIsSetWhileRunning(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		d := r.configured(quick, "[[port]]\nname = 'p1'\nuplink = true\n[[port]]\nname = 'p0'\nrouter = 'never'").Settle()
		r.reaches(h[0], group, h[1])

		d.Ctl("ports", "add", "p1", "--uplink=false")
		d.Ctl("ports", "add", "p2", "--uplink")
		r.reaches(h[0], group, h[2])

		out, err := d.TryCtl("ports", "add", "p0", "--uplink")
		r.expect(err != nil && strings.Contains(fmt.Sprint(out, err), `router = "never"`), "%s, %v", out, err)

		r.WriteFile("snoopd.toml", "[[port]]\nname = 'p2'\nrouter = 'never'")
		out, err = d.TryCtl("reload")
		r.expect(err != nil && strings.Contains(fmt.Sprint(out, err), `router = "never"`), "a reload: %s, %v", out, err)
	})
}

func TestBridgesOneNICIsAnUplink(t *testing.T) {
	onBridge(t, func(r *rig) {
		guest := r.bridged(2, "")[0]
		l := newLAN(r)
		l.linuxBridge("")
		r.Sh("ip link add nic link up up master br0 type macvlan mode passthru")
		r.Sh("ip tuntap add tap0 mode tap")
		r.Sh("ip link set tap0 master br0")
		r.ports = nil

		d := r.configured(quick, "")
		isUplink := func(want bool) {
			r.until(fmt.Sprint("it is ", want, " that the NIC is an uplink"), func() bool { return len(d.Status().Uplinks) > 0 == want })
		}
		between(guest, l.viewer, group).still()
		r.because(d, "nic", true, "one member that is neither a veth nor a tap", ssm.String())
		r.expect(l.fromSnoopd() == 0, "snoopd sent %d messages there", l.fromSnoopd())

		for _, config := range []string{"[igmp]\nquerier_address = '10.0.0.9'", "[[port]]\nname = 'nic'\nuplink = false"} {
			r.reload(d, config)
			isUplink(false)
			r.reload(d, "")
			isUplink(true)
		}
		r.expect(l.fromSnoopd() > 0, "snoopd did not query its own LAN")

		r.Sh("ip link add nic2 master br0 type vxlan id 1 dstport 4789")
		isUplink(false)
	})
}

// Proxmox puts a guest's firewall on a bridge of its own.
func TestGuestBehindASecondBridgeKeepsIPv6(t *testing.T) {
	withControl(t, func(r *rig) {
		h := r.add(2)
		guest := r.Host("tap")
		r.dropQueries(guest)
		r.Connect("fwpr", r.Net, "fwln")
		r.Sh("ip link add fwbr up type bridge mcast_membership_interval 100")
		r.Sh("ip link set fwln master fwbr")
		r.Sh("ip link set tap master fwbr")
		r.ports = append(r.ports, "fwpr")

		d := r.startOrBridge(quick)
		viewer := guest.Join(group6)
		time.Sleep(quickGMI + time.Second)
		guest.Listen(guest.IP6).Follow(h[0].Stream(guest.IP6))()
		viewer.Follow(h[0].Stream(group6))()

		if d != nil {
			r.contains(d.Ctl("status"), "no MLD snooping")
			r.because(d, "fwpr", true, "Linux bridge fwbr", "ff15::999")
			r.because(d, "fwpr", false, "nobody has joined", group.String())
			r.reaches(h[0], group6)
		}
	})
}
