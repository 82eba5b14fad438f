package walk

import (
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"snoopd/test/lab"
)

// alwaysJoined has every host answer queries, so that none is kept as a silent one.
var alwaysJoined = []netip.Addr{netip.MustParseAddr("239.9.9.9"), netip.MustParseAddr("ff15::999")}

// network is the real thing beside the model.
type network struct {
	*lab.Net
	*model
	elsewhere *lab.Net
	snoopd    *lab.Daemon
	hitless   bool
	// offloadsLost is set once a daemon that saves no state has ended with offloads that it could not turn back on.
	offloadsLost bool

	machines  [numHosts]*lab.Host
	receivers [numHosts][3]*lab.Receiver // by flow
	streams   [3]*lab.Stream
}

// Run takes the steps, on the lab's datapath or mode. A failure goes to the lab.
func Run(l *lab.Lab, steps []Step, taking func(done int)) {
	n := &network{Net: l.NewNet(), model: newModel(l.OnBridge()), elsewhere: l.NewNet()}
	n.Sh("ip link add other up type bridge")
	if l.OnBridge() {
		n.Bridge("")
		n.SetUp("br0", true)
	}

	// In the other namespace, this takes an index of the ports', so that some port is renumbered there.
	n.elsewhere.Sh("ip link add taken index 4 type bridge")
	for i := range n.machines {
		n.machines[i] = l.NewHost(fmt.Sprint("p", i))
		n.plug(i, 0)
	}
	pristine := n.traces(0)

	n.start(len(steps) > 0 && steps[0].Arg != 0)
	for i, s := range steps {
		taking(i + 1)
		if !n.allows(s) {
			l.Check(fmt.Errorf("the step %q is not possible there", s))
		}

		n.apply(s)
		n.take(s)
		if n.daemon == running {
			n.verify(i % len(flows))
		}
	}
	n.finish(pristine)
}

// take makes real what the model has just applied.
func (n *network) take(s Step) {
	port := n.machines[s.Host].Name

	switch s.Verb {
	case "stop":
		n.snoopd.Stop(syscall.SIGTERM)
		isAway := slices.ContainsFunc(n.hosts[:], func(h host) bool { return h.place == inOtherNamespace })
		n.offloadsLost = n.offloadsLost || (isAway && !n.hitless)
	case "kill":
		n.snoopd.Stop(syscall.SIGKILL)
		n.offloadsLost = n.offloadsLost || !n.hitless
	case "start":
		n.start(s.Arg != 0)
	case "pause":
		n.snoopd.Signal(syscall.SIGSTOP)
	case "resume":
		n.snoopd.Signal(syscall.SIGCONT)
		if n.ReadFile("snoopd.toml") != n.config() {
			n.configure(s.Host)
		}
	case "join":
		n.receivers[s.Host][s.Arg] = n.machines[s.Host].Join(flows[s.Arg].group)
	case "leave":
		n.receivers[s.Host][s.Arg].Leave()
	case "vlan", "trunk", "isolate":
		n.configure(s.Host)
	case "mtu":
		n.SetMTU(port, n.hosts[s.Host].mtu)
	default:
		n.move(s, port)
	}
}

// move takes the steps that change a port's link.
func (n *network) move(s Step, port string) {
	switch s.Verb {
	case "down", "up":
		n.SetUp(port, s.Verb == "up")
	case "flap":
		n.SetUp(port, false)
		n.SetUp(port, true)
	case "rename":
		name := fmt.Sprint("p", s.Host, map[bool]string{true: "b"}[n.hosts[s.Host].renamed])
		n.SetUp(port, false)
		n.Sh("ip link set " + port + " up name " + name)
		n.machines[s.Host].Name = name
	case "delete":
		n.unplug(s.Host)
	case "add":
		n.plug(s.Host, 0)
	case "recreate":
		index := n.Link(port).Attrs().Index
		n.unplug(s.Host)
		n.plug(s.Host, index)
	case "to-bridge":
		n.Sh("ip link set " + port + " master other")
	case "to-namespace":
		n.MoveLink(port, n.elsewhere)
	case "round-trip":
		n.MoveLink(port, n.elsewhere)
		n.bringBack(s.Host)
	case "back":
		n.bringBack(s.Host)
	}
}

func (n *network) start(hitless bool) {
	n.hitless = hitless && n.Datapath != "packet"
	n.snoopd = n.NewDaemon("--config", n.WriteFile("snoopd.toml", n.config()), "--state-dir", n.Dir+"/state",
		"--last-member-interval", "0.4s", fmt.Sprint("--hitless=", n.hitless)).Launch()
}

// configure applies a host's settings. A daemon that is not running gets them when it is.
func (n *network) configure(i int) {
	switch {
	case n.onBridge:
		setting := map[bool]string{false: "off", true: "on"}[n.hosts[i].isolated]
		n.Sh("bridge link set dev " + n.machines[i].Name + " isolated " + setting)
	case n.daemon == running:
		n.WriteFile("snoopd.toml", n.config())
		n.snoopd.Ctl("reload")
	}
}

// plug gives a host a new veth, and sockets on that. An index of 0 is any.
func (n *network) plug(i, index int) {
	h := n.machines[i]
	h.PlugAt(n.Net, index)
	n.SetMTU(h.Name, n.hosts[i].mtu)
	n.enlist(i)

	h.Tap()
	for _, group := range alwaysJoined {
		h.Join(group)
	}
	for f, flow := range flows {
		if n.hosts[i].joined[f] {
			n.receivers[i][f] = h.Join(flow.group)
		}
		if flow.sender == i {
			n.streams[f] = h.StreamOf(flow.group, flow.size, longestWalk)
		}
	}
}

func (n *network) unplug(i int) {
	for f, flow := range flows {
		if flow.sender == i {
			n.streams[f].Stop()
		}
	}
	n.Delete(n.machines[i].Name)
}

func (n *network) enlist(i int) {
	if n.onBridge {
		n.Enlist(n.machines[i].Name)
		n.configure(i)
	}
}

func (n *network) bringBack(i int) {
	port := n.machines[i].Name
	if _, err := n.elsewhere.Netlink.LinkByName(port); err == nil {
		n.elsewhere.MoveLink(port, n.Net)
	}

	n.Sh("ip link set " + port + " nomaster")
	n.enlist(i)
}
