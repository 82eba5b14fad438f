package twin

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// The names of the hosts that are on no member.
const (
	box     = "br0"
	macvlan = "macvlan"
)

// site is one of the twins: a bridge br0, and the hosts around it.
type site struct {
	*lab.Net
	hosts   []*lab.Host // those on p0 and up, then the box, then any on stacked devices
	sockets map[membership]*lab.Receiver
}

// membership is a host's join of a group. The host goes by its name.
type membership struct {
	host  string
	group netip.Addr
}

func newSite(l *lab.Lab, s Scenario) *site {
	at := &site{Net: l.NewNet(), sockets: map[membership]*lab.Receiver{}}
	at.Bridge(s.bridgeOptions)
	at.Sh("ip link add sink up type veth peer name drain") // where a tc filter sends what it drops
	at.SetUp("drain", true)

	for i, kind := range s.members {
		at.addMember(fmt.Sprint("p", i), kind)
	}
	at.add(at.AsHost(box, "br0")).Configure()

	// The kernel tells of a carrier up to a second late, and the bridge then sets the port's state anew.
	at.Eventually(lab.Patience, func() error {
		if links := at.Sh("ip -o link show master br0"); strings.Contains(links, "NO-CARRIER") || strings.Contains(links, "DOWN") {
			return fmt.Errorf("not all members are up:\n%s", links)
		}
		return nil
	})
	return at
}

func (at *site) add(h *lab.Host) *lab.Host {
	at.hosts = append(at.hosts, h)
	return h
}

// memberKind says what is between a member and its host.
type memberKind string

const (
	direct   memberKind = "a veth"
	behind   memberKind = "a bridge without snooping, on another machine"
	guarded  memberKind = "a second bridge on this machine, as with Proxmox's firewall"
	tunneled memberKind = "a VXLAN tunnel"
)

func (at *site) addMember(port string, kind memberKind) {
	h := at.add(at.NewHost(port))

	switch kind {
	case direct:
		h.Plug(at.Net)

	case behind:
		hub := at.NewNet()
		h.Plug(hub)
		at.Connect(port, hub, "up")
		hub.Bridge("mcast_snooping 0", port, "up")
		hub.SetUp("br0", true)

	case guarded:
		at.Cable("tap"+port, h.Net, h.Device)
		h.Configure()
		at.run(strings.ReplaceAll(`ip link add fwbrP up type bridge mcast_snooping 0
			ip link add P up type veth peer name fwlnP
			ip link set fwlnP up master fwbrP
			ip link set tapP up master fwbrP`, "P", port))

	case tunneled:
		at.Connect("ul"+port, h.Net, "under")
		subnet := fmt.Sprint("192.0.2.", 4*len(at.hosts))
		near, far := netip.MustParseAddr(subnet).Next(), netip.MustParseAddr(subnet).Next().Next()
		at.AddAddress("ul"+port, near.String()+"/30")
		h.AddAddress("under", far.String()+"/30")
		at.Sh(fmt.Sprintf("ip link add %s up type vxlan id %d remote %v dstport 4789", port, len(at.hosts), far))
		h.Sh(fmt.Sprintf("ip link add %s type vxlan id %d remote %v dstport 4789", h.Device, len(at.hosts), near))
		h.Configure()
	}

	at.Sh("ip link set " + port + " master br0")
}

// run runs commands in the bridge's namespace, one a line. The arguments of nft stay as one word.
func (at *site) run(lines string) {
	for line := range strings.Lines(lines) {
		if rules, isNft := strings.CutPrefix(strings.TrimSpace(line), "nft "); isNft {
			at.Exec("nft", rules)
		} else {
			at.Sh(line)
		}
	}
}

// query has a host be the querier of both families, as a router is.
func (at *site) query(router *lab.Host) {
	const period = 500 * time.Millisecond
	query := igmp.Message{
		Kind: igmp.Query, Version: igmp.V3, MaxResponse: 100 * time.Millisecond, Robustness: 4, Interval: time.Second,
	}
	frames := [][]byte{router.Message(router.IP, query), router.Message(netip.MustParseAddr("fe80::1"), query)}

	router.Send(frames...)

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		for range lab.Ticks(ctx, period, int(5*time.Minute/period)) {
			router.Send(frames...)
		}
	}()
	at.Defer(func() {
		cancel()
		<-done
	})
}

// burst has every host send a few datagrams to every group. The function that it returns counts what has arrived.
func (at *site) burst() (read func() map[path]count) {
	streams := map[path]*lab.Stream{}
	for _, to := range at.hosts {
		to.Tap()
	}
	for _, from := range at.hosts {
		for _, group := range groups {
			streams[path{from: from.Name, group: group}] = from.Burst(group, burstLen)
		}
	}

	return func() map[path]count {
		counts := map[path]count{}
		for p, stream := range streams {
			for _, to := range at.hosts {
				c := count{wire: to.Tap().Count(stream)}
				if socket := at.sockets[membership{to.Name, p.group}]; socket != nil {
					c.socket = socket.Count(stream)
				}
				if to.Name == macvlan { // which other groups it gets depends on a random hash
					c.wire = c.socket
				}

				p.to = to.Name
				counts[p] = c
			}
		}
		return counts
	}
}

// stream has one host send steadily to every group, until stop is called. Then gaps gives each socket's first gap.
func (at *site) stream(sender int) (stop func(), gaps func() map[path]error) {
	from := at.hosts[sender]
	streams := map[netip.Addr]*lab.Stream{}
	for _, group := range groups {
		streams[group] = from.Stream(group)
	}

	stop = func() {
		for _, stream := range streams {
			stream.Stop()
		}
	}

	return stop, func() map[path]error {
		found := map[path]error{}
		for m, socket := range at.sockets {
			stream := streams[m.group]
			found[path{from: from.Name, to: m.host, group: m.group}] = socket.Whole(stream, 0, stream.Sent())
		}
		return found
	}
}
