package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"snoopd/test/lab"
)

func (r *rig) stopsWarning(d *lab.Daemon, part string) {
	r.until("status no longer warns of "+part, func() bool { return !strings.Contains(fmt.Sprint(d.Status().Warnings), part) })
}

// slowCable joins a port to the other switch's port of the same name, at about 8,000 small frames a second each way.
// A loop of plain veths runs as fast as the CPUs do, and starves every process on the machine until a daemon holds it down.
// The shapers are in a namespace between the two, because snoopd does not use XDP towards a port that has one.
func (r *rig) slowCable(port string, other *lab.Net) {
	cable := r.NewNet()
	cable.Sysctl("ipv6/conf/default/disable_ipv6", "1")
	r.Connect(port, cable, "near")
	other.Connect(port, cable, "far")

	for from, to := range map[string]string{"near": "far", "far": "near"} {
		// The queue is long, since a full one would keep the circling frames and drop the daemons' probes.
		cable.Sh("tc qdisc add dev " + to + " root tbf rate 4mbit burst 4k limit 4m")
		cable.Sh("tc qdisc add dev " + from + " clsact")
		cable.Sh("tc filter add dev " + from + " ingress protocol all u32 match u32 0 0 action mirred egress redirect dev " + to)
	}
}

func TestTwoCablesBetweenTwoSwitches(t *testing.T) {
	onAll(t, func(r *rig) {
		other := r.NewNet()
		near, far := r.Host("host"), other.Host("host")
		r.Connect("a", other, "a")
		r.slowCable("b", other)
		plugSecondCable := func(in bool) {
			r.SetUp("b", in)
			other.SetUp("b", in)
		}
		plugSecondCable(false)
		daemons := []*lab.Daemon{r.Run("host", "a", "b"), other.Run("host", "a", "b")}
		receiver, stream := far.Join(group), near.Stream(group)
		receiver.Follow(stream)

		plugSecondCable(true)
		stop := r.every(100*time.Millisecond, near, broadcastFrom(near))
		for _, d := range daemons {
			r.warns(d, "a loop through a, b")
			r.contains(fmt.Sprint(d.Status().Warnings), "--bridge", "STP")
		}
		time.Sleep(1500 * time.Millisecond) // for what is still going round
		frames := func() uint64 { return far.Link(far.Device).Attrs().Statistics.RxPackets }
		before, start := frames(), time.Now()
		time.Sleep(3 * time.Second)
		got, most := frames()-before, uint64(2500*(time.Since(start).Seconds()+1))
		r.expect(got <= most, "%d frames reached the far host, from two ports that may flood 1,000 a second", got)
		r.contains(fmt.Sprint(daemons[0].Status().Warnings), "loop")

		plugSecondCable(false)
		stop()
		for _, d := range daemons {
			r.stopsWarning(d, "loop")
		}
		check := receiver.Follow(stream)
		burst := lab.Ethernet(lab.Broadcast, near.MAC, experimental, []byte("burst"))
		far.Tap()
		for range 30 {
			for range 100 {
				near.Send(burst)
			}
			time.Sleep(10 * time.Millisecond)
		}
		r.until("floods are no longer held", func() bool { return far.Tap().Copies(burst) > 2500 })
		check()
	})
}

func TestEchoMakesNoRouterPort(t *testing.T) {
	onAll(t, func(r *rig) {
		h := r.add(3)
		r.echo(h[2])
		d := r.start(quick, "--querier-address", "10.0.0.2")
		r.warns(d, "a loop through p2")
		h[1].Join(group)
		time.Sleep(2 * time.Second) // for more queries to come back
		r.expect(len(d.Status().Routers) == 0, "routers: %+v", d.Status().Routers)
		h[2].Delete("br0")
		r.stopsWarning(d, "loop")
		r.reaches(h[0], group, h[1])
	})
}

func TestBothEndsOfAVeth(t *testing.T) {
	onOwn(t, func(r *rig) {
		r.Cable("a", r.Net, "b")
		r.warns(r.Run("a", "b"), "a and b are the two ends of one veth")
	})
}

// Two boxes may give their ports the same MAC address.
func TestNeighbourWithTheSameAddressIsNoLoop(t *testing.T) {
	onOwn(t, func(r *rig) {
		h, other := r.add(2), r.NewNet()
		far, ports := other.Hosts(2)
		r.Connect("up", other, "up")
		r.Sh("ip link set dev up address 02:00:00:00:09:09")
		other.Sh("ip link set dev up address 02:00:00:00:09:09")
		first, second := r.Run(append(r.ports, "up")...), other.Run(append(ports, "up")...)
		first.Settle()
		second.Settle()
		bothWays(r, h[0], far[0], h[1], far[1])()
		r.expect(!strings.Contains(first.Log()+second.Log(), "loop"), "a loop was found")
	})
}
