package reconcile

import (
	"maps"
	"net"
	"slices"
	"sync"
	"testing"

	"snoopd/bpf"
	"snoopd/bridge/internal/afpacket"
	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/fdb"
	"snoopd/snoop"
)

// The offloads that the fake NICs have. The first must be off on any datapath, and the second under XDP.
const (
	lro   = "rx-lro"
	strip = "rx-vlan-hw-parse"
)

// fake is a made-up machine with a manager on it. It is all of the manager's Deps.
type fake struct {
	t *testing.T
	m *Manager

	links     netdev.Links
	devices   map[string]*device // by name; they outlast their links
	touched   map[int]bool
	lastIndex int
	woken     bool

	loopPorts   []loop.Port
	loopLinks   map[int]loop.Link
	steering    datapath.Steering
	xdpFailures [fdb.MaxPorts]uint64

	logged []string
	events []string

	mu     sync.Mutex       // interfaces are released in parallel
	faults map[string]error // by call, as in "attach eth2"
	calls  []string
}

// state is what has been done to an interface. The zero state is as it was found.
type state struct {
	Claimed, Open, Plugged bool
	TC, XDP                bool
	LROOff, StripOff       bool
}

// newFake has the given NICs, and a manager in the kernel that has not started.
func newFake(t *testing.T, nics ...string) *fake {
	f := &fake{
		t:       t,
		links:   netdev.Links{},
		devices: map[string]*device{},
		touched: map[int]bool{},
		faults:  map[string]error{},
	}
	for _, name := range nics {
		f.addLink(name, netdev.KindNIC)
	}

	f.m = New(Deps{
		Links:           f,
		System:          f,
		Loop:            f,
		Programs:        f,
		Layout:          OwnPorts{},
		Announce:        func(_ snoop.EventKind, port, text string) { f.events = append(f.events, port+": "+text) },
		Warn:            f.warn,
		NamePort:        func(int, string) {},
		SaveUndoRecords: func(attach.UndoRecords) { _ = f.call("save undo records") },
	}, plan.Named(plan.TC))
	return f
}

func (f *fake) warn(err error) {
	if err != nil {
		f.logged = append(f.logged, err.Error())
	}
}

func (f *fake) addLink(name, kind string) int {
	f.lastIndex++
	index := f.lastIndex

	f.devices[name] = &device{fake: f, name: name, index: index}
	f.links[index] = netdev.Link{
		Index:       index,
		Name:        name,
		Kind:        kind,
		Ethernet:    true,
		Enabled:     true,
		Up:          true,
		MTU:         1500,
		NIC:         netdev.NIC{Driver: "igb"},
		XDPFeatures: netdev.XDPFeatures{Known: true, Receive: true, Redirect: true, Transmit: true},
	}
	return index
}

func (f *fake) changeLink(name string, change func(*netdev.Link)) {
	l := f.links[f.devices[name].index]
	change(&l)
	f.links[l.Index] = l
}

// call records a call, and returns the error that the test has set for it.
func (f *fake) call(name string) error {
	f.mu.Lock()
	defer f.mu.Unlock()

	f.calls = append(f.calls, name)
	return f.faults[name]
}

// handleEvents is Follow, for one event and for those that the manager wakes itself with.
func (f *fake) handleEvents() {
	f.t.Helper()

	const maxPasses = 5
	for range maxPasses {
		f.woken = false
		f.m.handleEvents()
		if !f.woken {
			return
		}
	}
	f.t.Fatal("the manager goes on waking itself")
}

// Links.

func (f *fake) Changed() <-chan struct{} { return nil }
func (f *fake) Wake()                    { f.woken = true }
func (f *fake) Refresh() error           { return f.faults["refresh"] }

func (f *fake) Focus(func(*netdev.Link) bool) {}
func (f *fake) CatchUp() (bool, error)        { return true, f.faults["catch up"] }
func (f *fake) RecheckNIC(int) bool           { return false }
func (f *fake) RecheckAltName(string) bool    { return false }

func (f *fake) Observe() (netdev.Links, error) {
	for index := range f.touched {
		l := f.links[index]
		l.Revision++
		f.links[index] = l
	}
	clear(f.touched)
	return maps.Clone(f.links), f.faults["observe"]
}

// System.

func (f *fake) Claim(l netdev.Link, _ bool, _ attach.UndoRecords) (Interface, error) {
	d := f.devices[l.Name]
	if err := d.do("claim", &d.Claimed, true); err != nil {
		return nil, err
	}
	return d, nil
}

func (f *fake) MakeLocal(name string, _ net.HardwareAddr) error {
	if err := f.call("make " + name); err != nil {
		return err
	}

	outer := f.addLink(name, netdev.KindVeth)
	inner := f.addLink(netdev.InnerName(name), netdev.KindVeth)
	f.changeLink(name, func(l *netdev.Link) { l.Peer = inner })
	f.changeLink(netdev.InnerName(name), func(l *netdev.Link) { l.Peer = outer })
	return nil
}

func (f *fake) RemoveLocal(name string) error {
	delete(f.links, f.devices[name].index)
	delete(f.links, f.devices[netdev.InnerName(name)].index)
	return f.call("remove " + name)
}

func (f *fake) SetMAC(int, net.HardwareAddr) error          { return f.call("set MAC") }
func (f *fake) TransmitDrops([]int) (map[int]uint64, error) { return nil, nil }

func (f *fake) PutBackLeftovers(attach.UndoRecords, []string) error { return nil }

// Loop.

func (f *fake) Configure(setup loop.Setup) error {
	if err := f.call("configure loop"); err != nil {
		return err
	}
	f.loopPorts = setup.Ports
	return nil
}

func (f *fake) OpenInbox(int) (*loop.Inbox, error) { return &loop.Inbox{}, f.faults["open inbox"] }

func (f *fake) SetLinks(links map[int]loop.Link) error {
	if err := f.call("set links"); err != nil {
		return err
	}
	f.loopLinks = links
	return nil
}

func (f *fake) Unplug(ids []int, _ string) error {
	for _, id := range ids {
		delete(f.loopLinks, id)
	}
	return f.call("unplug from loop")
}

// Programs.

func (f *fake) Steer(s datapath.Steering) {
	f.steering = s
	_ = f.call("steer")
}

func (f *fake) Counters() (*[fdb.MaxPorts]fdb.Counters, error) {
	return new([fdb.MaxPorts]fdb.Counters), nil
}

func (f *fake) TraceXDP() error { return f.faults["trace XDP"] }

func (f *fake) XDPFailures() (*[fdb.MaxPorts]uint64, error) { return new(f.xdpFailures), nil }

// device is an Interface, and its datapath.Endpoint.
type device struct {
	state
	fake  *fake
	name  string
	index int

	formerOwner string
	displaced   bool // another program has removed the tc filter
}

// do sets a field of the state, unless the test has the call fail.
func (d *device) do(verb string, field *bool, value bool) error {
	if err := d.fake.call(verb + " " + d.name); err != nil {
		return err
	}
	*field = value
	return nil
}

func (d *device) Open() (datapath.Endpoint, error) {
	if err := d.do("open", &d.state.Open, true); err != nil {
		return nil, err
	}
	return d, nil
}

// Attach leaves the tc program on even when it fails, as it does when only the promiscuous flag is refused.
func (d *device) Attach() error {
	d.TC = true
	return d.fake.call("attach " + d.name)
}

func (d *device) PutBack() error {
	if err := d.fake.call("put back " + d.name); err != nil {
		return err
	}
	d.state = state{Claimed: d.Claimed, Open: d.state.Open, Plugged: d.Plugged}
	return nil
}

func (d *device) Close() {
	d.Plugged = false
	_ = d.do("close", &d.state.Open, false)
}

func (d *device) Inspect() (attach.Condition, error) {
	return attach.Condition{
		Survey:   bpf.Survey{Displaced: d.displaced},
		Offloads: map[string]bool{lro: !d.LROOff, strip: !d.StripOff},
		OwnXDP:   d.XDP,
	}, d.fake.faults["inspect "+d.name]
}

func (d *device) Repair(c attach.Condition) error {
	if !c.Displaced {
		return nil
	}
	return d.do("repair", &d.displaced, false)
}

func (d *device) TurnOffOffloads(offloads []string) error {
	if slices.Contains(offloads, lro) && !d.LROOff {
		if err := d.do("turn off LRO on", &d.LROOff, true); err != nil {
			return err
		}
	}
	if slices.Contains(offloads, strip) && !d.StripOff {
		return d.do("turn off stripping on", &d.StripOff, true)
	}
	return nil
}

func (d *device) LeaveXDP() error {
	d.LROOff = false
	d.StripOff = false
	return d.DetachXDP()
}

func (d *device) Release() error                        { return d.do("release", &d.Claimed, false) }
func (d *device) Plug(datapath.Binding) error           { return d.do("plug", &d.Plugged, true) }
func (d *device) Unplug(int) error                      { return d.do("unplug", &d.Plugged, false) }
func (d *device) AttachXDP() error                      { return d.do("attach XDP to", &d.XDP, true) }
func (d *device) DetachXDP() error                      { return d.do("detach XDP from", &d.XDP, false) }
func (d *device) HasXDP() bool                          { return d.XDP }
func (d *device) BringUp() error                        { return d.fake.call("bring up " + d.name) }
func (d *device) AtMTU(_ int, f func() error) error     { return f() }
func (d *device) FormerOwner() string                   { return d.formerOwner }
func (d *device) UndoRecord() string                    { return d.name }
func (d *device) LinkDrifted(attach.Condition) bool     { return false }
func (d *device) ProgramsDrifted(attach.Condition) bool { return false }
func (d *device) IsRecalled() bool                      { return false }
func (d *device) IsGone() bool                          { return false }
func (d *device) Abandon() error                        { return nil }
func (d *device) Warnings() []string                    { return nil }

func (d *device) CollectOverruns(*afpacket.Stats) {}
