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

func (l *lan) openVSwitch() {
	for _, h := range append([]*lab.Host{l.sender}, l.r.hosts...) {
		h.Offloads(h.Device, false, "tx-checksum-ip-generic") // in user space it finishes no checksum
	}
	l.OpenVSwitch("other_config:mcast-snooping-disable-flood-unregistered=true", lanPorts...)
}

// startRouter has the router query IPv4.
func (l *lan) startRouter() {
	l.r.every(time.Second, l.router, l.router.Query(routerAddress, time.Second))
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

// unwantedStream starts a stream that nobody joins, and waits until the LAN keeps it from the link.
// The function that it returns fails the test if the stream has crossed since.
func (l *lan) unwantedStream() (check func()) {
	stream := l.sender.Stream(group2)

	var crossed int
	l.r.until("the LAN prunes", func() bool {
		crossed = l.wire.Tap().Count(stream)
		time.Sleep(time.Second)
		return l.wire.Tap().Count(stream) == crossed
	})
	return func() { l.r.expect(l.wire.Tap().Count(stream) == crossed, "an unwanted stream has crossed the link") }
}

func TestUplinkDrawsNoStreamAndSilencesNoQuerier(t *testing.T) {
	t.Parallel()
	for name, build := range map[string]func(*lan){
		"a Linux bridge that is the querier": func(l *lan) { l.linuxBridge(querierBridge) },
		"a Linux bridge and a router":        func(l *lan) { l.linuxBridge(""); l.startRouter() },
		"Open vSwitch and an IPv4 router":    func(l *lan) { l.openVSwitch(); l.startRouter() },
	} {
		t.Run(name, func(t *testing.T) {
			withControl(t, func(r *rig) {
				guest := r.add(2)[0]
				l := newLAN(r)
				build(l)
				staysAway := l.unwantedStream()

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
		})
	}
}

// Open vSwitch follows RFC 4541 here: it sends no report towards a query from 0.0.0.0.
func TestGuestReachesAViewerBeyondAnUplink(t *testing.T) {
	withControl(t, func(r *rig) {
		guest := r.add(2)[0]
		l := newLAN(r)
		l.openVSwitch()
		d := r.startOrBridge(quick, "--uplink", "up")

		viewer := l.viewer.Join(group)
		r.every(time.Second, l.viewer, l.viewer.Report(igmp.ToExclude, group)) // until that switch listens
		check := viewer.Follow(guest.Stream(group))
		time.Sleep(quickGMI + time.Second)
		check()

		if d != nil {
			r.reaches(guest, group) // the other guest is asked, and pruned
			r.contains(d.Ctl("status"), "uplink:    up (IGMP and MLD), since it is named as one; no querier", "--querier-address")
		}
	})
}

func TestLANWithoutAQuerierGoesOnFlooding(t *testing.T) {
	withControl(t, func(r *rig) {
		r.add(2)
		l := newLAN(r)
		l.linuxBridge("mcast_membership_interval 200")
		r.dropQueries(l.viewer)
		checks := []func(){l.viewer.Join(group).Follow(l.sender.Stream(group)), l.viewer.Join(group6).Follow(l.sender.Stream(group6))}

		r.startOrBridge(quick, "--uplink", "up")
		time.Sleep(quickGMI + time.Second)
		checks[0]()
		checks[1]()
	})
}

func TestTopologyChangeSendsNothingTowardsTheQuerier(t *testing.T) {
	onAll(t, func(r *rig) {
		guest := r.add(2)[0]
		l := newLAN(r)
		l.linuxBridge("mcast_querier_interval 300")
		l.startRouter()
		d := r.start(quick)
		r.until("the querier's port is an uplink", func() bool { return len(d.Status().Uplinks) == 2 })
		r.contains(d.Ctl("status"), "another device is the querier there", "may send every stream for", "--uplink up")
		time.Sleep(quickGMI) // for which that advertisement counts there
		staysAway := l.unwantedStream()

		before := l.fromSnoopd()
		m := r.monitor(d)
		guest.Tap()
		r.every(2*time.Second, l.wire, bpdu(l.wire, topologyChange))
		r.sees(m, "topology", "up", "")
		time.Sleep(3 * time.Second)

		staysAway()
		r.expect(l.fromSnoopd() == before, "%d messages, then %d", before, l.fromSnoopd())
		r.expect(slices.ContainsFunc(guest.Tap().Controls(generalQuery), anonymous), "the guest was not asked")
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
