package reconcile

import (
	"errors"
	"net"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"snoopd/bridge/internal/attach"
	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/plan"
	"snoopd/snoop"
)

var (
	errFault = errors.New("fault")

	onTC  = state{Claimed: true, Open: true, Plugged: true, TC: true, LROOff: true}
	onXDP = state{Claimed: true, Open: true, Plugged: true, TC: true, LROOff: true, XDP: true, StripOff: true}
)

// outcome is what an operator can see after a pass.
type outcome struct {
	Err        string
	Interfaces map[string]state  // those that are not as they were found
	Ports      map[string]string // in the loop: "xdp", "tc" or "missing"
	Warnings   []string
	Logged     []string
}

func config(datapath plan.Datapath, ports ...string) Config {
	cfg := Config{Plan: plan.Config{Datapath: datapath}}
	for _, name := range ports {
		cfg.Plan.Ports = append(cfg.Plan.Ports, plan.Selector{PortConfig: snoop.PortConfig{Name: name}})
	}
	return cfg
}

// start starts as package bridge does, which closes the manager after an error.
func (f *fake) start(cfg Config, previous PreviousRun) error {
	err := f.m.Start(cfg, previous)
	if err == nil {
		return nil
	}

	f.loopPorts = nil
	return errors.Join(err, f.m.Close(LeaveInherited))
}

// mustStart starts, and forgets the calls that this took.
func (f *fake) mustStart(cfg Config) {
	f.t.Helper()
	if err := f.start(cfg, PreviousRun{}); err != nil {
		f.t.Fatal(err)
	}
	f.calls = nil
}

// expect compares the outcome of a pass that returned err, once the manager has handled the events of its own changes.
func (f *fake) expect(err error, want outcome) {
	f.t.Helper()
	if f.woken {
		f.handleEvents()
	}

	got := outcome{Interfaces: map[string]state{}, Ports: map[string]string{}, Logged: f.logged}
	if err != nil {
		got.Err = err.Error()
	}
	for name, d := range f.devices {
		if d.state != (state{}) {
			got.Interfaces[name] = d.state
		}
	}
	for _, port := range f.loopPorts {
		got.Ports[port.Config.Name] = f.pathOf(port)
	}
	for _, w := range f.m.warnings {
		got.Warnings = append(got.Warnings, w.Text)
	}

	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty()); diff != "" {
		f.t.Errorf("outcome (-want +got):\n%s", diff)
	}
}

func (f *fake) pathOf(port loop.Port) string {
	switch {
	case !f.loopLinks[port.ID].Up:
		return "missing"
	case f.steering.XDP && !f.steering.ViaTC.Has(port.ID):
		return "xdp"
	default:
		return "tc"
	}
}

func (f *fake) expectCalls(want ...string) {
	f.t.Helper()
	if diff := cmp.Diff(want, f.calls); diff != "" {
		f.t.Errorf("calls (-want +got):\n%s", diff)
	}
}

func (f *fake) expectCallCount(call string, want int) {
	f.t.Helper()
	got := len(slices.DeleteFunc(slices.Clone(f.calls), func(c string) bool { return c != call }))
	if got != want {
		f.t.Errorf("%q was called %d times, want %d", call, got, want)
	}
}

// serving is the outcome in which all the given ports work on one datapath.
func serving(datapath plan.Datapath, ports ...string) outcome {
	want := outcome{Interfaces: map[string]state{}, Ports: map[string]string{}}
	for _, name := range ports {
		want.Ports[name] = string(datapath)
		want.Interfaces[name] = onTC
		if datapath == plan.XDP {
			want.Interfaces[name] = onXDP
		}
	}
	return want
}

func TestOrderOfAStart(t *testing.T) {
	f := newFake(t, "eth1")
	previous := PreviousRun{Restore: func(map[string]string) { _ = f.call("restore tables") }}

	err := f.start(config(plan.XDP, "eth1"), previous)

	f.expectCalls(
		"claim eth1", "open eth1",
		"configure loop", "steer", "plug eth1", "set links", "restore tables",
		"attach eth1", "turn off LRO on eth1", "turn off stripping on eth1", "attach XDP to eth1",
		"configure loop", "steer", "set links", "save undo records",
	)
	f.expect(err, serving(plan.XDP, "eth1"))
}

func TestOrderOfAReload(t *testing.T) {
	f := newFake(t, "eth1", "eth2")
	f.mustStart(config(plan.TC, "eth1"))

	err := f.m.Reload(config(plan.TC, "eth2"))

	f.expectCalls(
		"claim eth2", "open eth2", "attach eth2", "turn off LRO on eth2",
		"unplug from loop", "unplug eth1",
		"configure loop", "steer", "plug eth2", "set links",
		"put back eth1", "close eth1", "release eth1", "save undo records",
	)
	f.expect(err, serving(plan.TC, "eth2"))
}

// portFaults are the steps that can fail to take a port, each failing on eth2.
var portFaults = map[string]struct {
	call  string
	fault error
	text  string
}{
	"claim":  {"claim eth2", errFault, "port eth2: fault"},
	"in use": {"claim eth2", attach.ErrInUse, "port eth2 is already in use by another snoopd; stop that one first"},
	"open":   {"open eth2", errFault, "port eth2: fault"},
	"attach": {"attach eth2", errFault, "fault"},
}

func TestPortThatCannotBeTaken(t *testing.T) {
	all := config(plan.XDP, "eth1", "eth2", "eth3")
	waiting := all
	waiting.Plan.Wait = true

	for name, c := range portFaults {
		newFaulty := func(t *testing.T, nics ...string) *fake {
			f := newFake(t, nics...)
			f.faults[c.call] = c.fault
			return f
		}
		withoutEth2 := serving(plan.XDP, "eth1", "eth3")
		withoutEth2.Ports["eth2"] = "missing"
		withoutEth2.Warnings = []string{"not switching: " + c.text}

		t.Run(name+"/fails the start, which leaves nothing", func(t *testing.T) {
			f := newFaulty(t, "eth1", "eth2", "eth3")
			f.expect(f.start(all, PreviousRun{}), outcome{Err: c.text})
		})

		t.Run(name+"/is a warning at a start that waits", func(t *testing.T) {
			f := newFaulty(t, "eth1", "eth2", "eth3")
			f.expect(f.start(waiting, PreviousRun{}), withoutEth2)
		})

		t.Run(name+"/is a warning at a hitless restart", func(t *testing.T) {
			f := newFaulty(t, "eth1", "eth2", "eth3")
			f.expect(f.start(all, PreviousRun{Exists: true}), withoutEth2)
		})

		t.Run(name+"/fails a reload, which changes nothing", func(t *testing.T) {
			f := newFaulty(t, "eth0", "eth1", "eth2", "eth3")
			f.mustStart(config(plan.XDP, "eth0"))

			want := serving(plan.XDP, "eth0")
			want.Err = c.text
			f.expect(f.m.Reload(all), want)

			f.handleEvents() // under the config from before the reload
			f.expect(nil, serving(plan.XDP, "eth0"))
		})

		t.Run(name+"/is a warning after a link event, and is tried again at a review", func(t *testing.T) {
			f := newFaulty(t, "eth1")
			f.mustStart(waiting)

			f.addLink("eth2", netdev.KindNIC)
			f.addLink("eth3", netdev.KindNIC)
			f.handleEvents()
			f.expect(nil, withoutEth2)

			clear(f.faults)
			f.handleEvents()
			f.expect(nil, withoutEth2)

			f.m.Review()
			f.expect(nil, serving(plan.XDP, "eth1", "eth2", "eth3"))
		})
	}
}

// Package bridge falls back to AF_PACKET on this error, so it must come through as it is.
func TestStartReturnsThatTheKernelIsUnavailable(t *testing.T) {
	f := newFake(t, "eth1")
	f.faults["attach eth1"] = datapath.UnavailableError{Cause: errFault}

	err := f.start(config(plan.Auto, "eth*"), PreviousRun{})

	if _, ok := errors.AsType[datapath.UnavailableError](err); !ok {
		t.Errorf("the error is %v, want an UnavailableError", err)
	}
}

func TestXDPThatCannotBeAttached(t *testing.T) {
	for call, text := range map[string]string{
		"attach XDP to eth2":         "fault",
		"turn off stripping on eth2": "eth2 would hide VLAN tags from XDP: fault",
	} {
		newFaulty := func(t *testing.T, nics ...string) *fake {
			f := newFake(t, nics...)
			f.faults[call] = errFault
			return f
		}
		refused := "cannot use the xdp datapath: " + text

		t.Run(call+"/fails a start that asks for xdp", func(t *testing.T) {
			f := newFaulty(t, "eth1", "eth2")
			f.expect(f.start(config(plan.XDP, "eth1", "eth2"), PreviousRun{}), outcome{Err: refused})
		})

		t.Run(call+"/has auto start on tc, and try no further port", func(t *testing.T) {
			f := newFaulty(t, "eth2", "eth3")
			err := f.start(config(plan.Auto, "eth2", "eth3"), PreviousRun{})

			want := serving(plan.TC, "eth2", "eth3")
			want.Interfaces["eth2"] = afterFailedXDP(call)
			want.Warnings = []string{"the datapath fell back to tc: " + text}
			f.expect(err, want)
		})

		t.Run(call+"/fails a reload to xdp, which takes XDP off again", func(t *testing.T) {
			f := newFaulty(t, "eth1", "eth2")
			f.mustStart(config(plan.TC, "eth1", "eth2"))

			err := f.m.Reload(config(plan.XDP, "eth1", "eth2"))
			f.handleEvents()

			want := serving(plan.TC, "eth1", "eth2")
			want.Err = refused
			f.expect(err, want)
		})

		t.Run(call+"/moves the switch to tc after a link event, and detaches nothing", func(t *testing.T) {
			f := newFaulty(t, "eth1")
			f.mustStart(config(plan.XDP, "eth*"))

			f.addLink("eth2", netdev.KindNIC)
			f.handleEvents()

			f.expect(nil, outcome{
				Interfaces: map[string]state{"eth1": onXDP, "eth2": afterFailedXDP(call)},
				Ports:      map[string]string{"eth1": "tc", "eth2": "tc"},
				Warnings:   []string{"the datapath fell back to tc: changed from xdp for a new port: " + text},
			})
		})
	}
}

// afterFailedXDP is the state of eth2 on tc. An offload that was turned off for XDP stays off until the port is put back.
func afterFailedXDP(failedCall string) state {
	s := onTC
	s.StripOff = failedCall == "attach XDP to eth2"
	return s
}

// takeEth2 has the three ways in which a switch on tc comes to have eth1 and eth2.
var takeEth2 = map[string]func(*fake, Config) error{
	"at the start": func(f *fake, cfg Config) error {
		f.addLink("eth2", netdev.KindNIC)
		return f.start(cfg, PreviousRun{})
	},
	"in a reload": func(f *fake, cfg Config) error {
		f.addLink("eth2", netdev.KindNIC)
		f.mustStart(config(plan.TC, "eth1"))
		return f.m.Reload(cfg)
	},
	"after a link event": func(f *fake, cfg Config) error {
		cfg.Plan.Wait = true
		f.mustStart(cfg)
		f.addLink("eth2", netdev.KindNIC)
		f.handleEvents()
		return nil
	},
}

func TestOffloadThatStaysOnIsAWarning(t *testing.T) {
	for name, take := range takeEth2 {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, "eth1")
			f.faults["turn off LRO on eth2"] = errFault

			want := serving(plan.TC, "eth1", "eth2")
			want.Interfaces["eth2"] = state{Claimed: true, Open: true, Plugged: true, TC: true}
			want.Warnings = []string{
				"eth2: an offload that alters or drops frames could not be turned off, so use another NIC or driver: fault",
			}
			f.expect(take(f, config(plan.TC, "eth1", "eth2")), want)

			clear(f.faults)
			f.m.Review()
			f.expect(nil, serving(plan.TC, "eth1", "eth2"))
		})
	}
}

func TestFailedPlugIsLogged(t *testing.T) {
	for name, take := range takeEth2 {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, "eth1")
			f.faults["plug eth2"] = errFault

			want := serving(plan.TC, "eth1", "eth2")
			want.Interfaces["eth2"] = state{Claimed: true, Open: true, TC: true, LROOff: true}
			want.Logged = []string{"fault"}
			f.expect(take(f, config(plan.TC, "eth1", "eth2")), want)
		})
	}
}

func TestFailedObservation(t *testing.T) {
	for _, call := range []string{"catch up", "refresh", "observe"} {
		t.Run(call+"/fails the start", func(t *testing.T) {
			f := newFake(t, "eth1")
			f.faults[call] = errFault
			f.expect(f.start(config(plan.XDP, "eth1"), PreviousRun{}), outcome{Err: "fault"})
		})

		t.Run(call+"/fails a reload", func(t *testing.T) {
			f := newFake(t, "eth1", "eth2")
			f.mustStart(config(plan.XDP, "eth1"))
			f.faults[call] = errFault

			want := serving(plan.XDP, "eth1")
			want.Err = "fault"
			f.expect(f.m.Reload(config(plan.XDP, "eth2")), want)
		})

		// An event's pass refreshes only after it has attached XDP, so that failure has every step to roll back.
		t.Run(call+"/is logged after a link event", func(t *testing.T) {
			f := newFake(t, "eth1")
			f.mustStart(config(plan.XDP, "eth*"))
			f.faults[call] = errFault

			f.addLink("eth2", netdev.KindNIC)
			f.handleEvents()

			want := serving(plan.XDP, "eth1")
			want.Logged = []string{"fault"}
			f.expect(nil, want)
		})
	}
}

func TestFailedInspectionIsLogged(t *testing.T) {
	f := newFake(t, "eth1", "eth2")
	f.mustStart(config(plan.XDP, "eth1", "eth2"))
	f.faults["inspect eth2"] = errFault

	f.touched[f.devices["eth2"].index] = true
	f.handleEvents()

	want := serving(plan.XDP, "eth1", "eth2")
	want.Logged = []string{"inspect eth2: fault"}
	f.expect(nil, want)
}

func TestFailedPreloadAttachesNothing(t *testing.T) {
	for _, call := range []string{"configure loop", "open inbox", "set links"} {
		t.Run(call, func(t *testing.T) {
			f := newFake(t, "eth1")
			f.faults[call] = errFault

			f.expect(f.start(config(plan.TC, "eth1"), PreviousRun{}), outcome{Err: "fault"})
			f.expectCallCount("attach eth1", 0)
		})
	}
}

// The loop fails only once it has stopped, and Close follows that.
func TestCloseUndoesAFailedCommit(t *testing.T) {
	for _, call := range []string{"unplug from loop", "configure loop", "open inbox", "set links"} {
		t.Run(call, func(t *testing.T) {
			f := newFake(t, "eth1", "eth2")
			f.mustStart(config(plan.XDP, "eth1"))
			f.faults[call] = errFault

			err := f.m.Reload(config(plan.XDP, "eth2"))
			err = errors.Join(err, f.m.Close(LeaveNone))

			f.loopPorts = nil
			f.expect(err, outcome{Err: "fault"})
		})
	}
}

func TestLocalInterface(t *testing.T) {
	inner := netdev.InnerName("lan")
	withLocal := config(plan.TC, "eth1")
	withLocal.Plan.Local = "lan"

	for call, text := range map[string]string{
		"make lan":        "fault",
		"claim " + inner:  "port lan: fault",
		"attach " + inner: "fault",
	} {
		t.Run(call+"/fails the start", func(t *testing.T) {
			f := newFake(t, "eth1")
			f.faults[call] = errFault

			f.expect(f.start(withLocal, PreviousRun{}), outcome{Err: text})
			if len(f.links) != 1 {
				t.Errorf("%d links are left, want only eth1", len(f.links))
			}
		})

		t.Run(call+"/fails a reload", func(t *testing.T) {
			f := newFake(t, "eth1")
			f.mustStart(config(plan.TC, "eth1"))
			f.faults[call] = errFault

			want := serving(plan.TC, "eth1")
			want.Err = text
			f.expect(f.m.Reload(withLocal), want)
			if len(f.links) != 1 {
				t.Errorf("%d links are left, want only eth1", len(f.links))
			}
		})
	}

	t.Run("that was deleted and cannot be made again holds up no other port", func(t *testing.T) {
		f := newFake(t, "eth1")
		cfg := config(plan.TC, "eth*")
		cfg.Plan.Local = "lan"
		f.mustStart(cfg)
		f.faults["make lan"] = errFault

		_ = f.RemoveLocal("lan")
		f.addLink("eth2", netdev.KindNIC)
		f.handleEvents()

		want := serving(plan.TC, "eth1", "eth2")
		want.Ports["lan"] = "missing"
		want.Warnings = []string{"not switching: fault"}
		f.expect(nil, want)
		f.expectCallCount("make lan", 1)

		clear(f.faults)
		f.m.Review()
		f.expect(nil, outcome{
			Interfaces: map[string]state{"eth1": onTC, "eth2": onTC, inner: onTC},
			Ports:      map[string]string{"eth1": "tc", "eth2": "tc", "lan": "tc"},
		})
	})

	t.Run("whose MAC cannot be set is a warning", func(t *testing.T) {
		f := newFake(t, "eth1")
		f.mustStart(withLocal)
		f.faults["set MAC"] = errFault

		cfg := withLocal
		cfg.Plan.LocalMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}
		f.expect(f.m.Reload(cfg), outcome{
			Interfaces: map[string]state{"eth1": onTC, inner: onTC},
			Ports:      map[string]string{"eth1": "tc", "lan": "tc"},
			Warnings:   []string{"lan: local_mac could not be set: fault"},
		})
	})
}

func TestLostPortThatCannotBePutBackIsStillReleased(t *testing.T) {
	f := newFake(t, "eth1", "eth2")
	f.mustStart(config(plan.TC, "eth*"))
	f.faults["put back eth2"] = errFault

	f.changeLink("eth2", func(l *netdev.Link) { l.Name = "other" })
	f.handleEvents()

	want := serving(plan.TC, "eth1")
	want.Interfaces["eth2"] = state{TC: true, LROOff: true}
	want.Logged = []string{"fault"}
	f.expect(nil, want)
}

func TestFailedRepairWaitsForTheNextReview(t *testing.T) {
	f := newFake(t, "eth1", "eth2")
	f.mustStart(config(plan.TC, "eth1", "eth2"))
	f.faults["repair eth1"] = errFault

	for _, d := range f.devices {
		d.displaced = true
		f.touched[d.index] = true
	}
	f.handleEvents()
	f.handleEvents()

	want := serving(plan.TC, "eth1", "eth2")
	want.Warnings = []string{"eth1: fault"}
	f.expect(nil, want)
	f.expectCallCount("repair eth1", 1)
	f.expectCallCount("repair eth2", 1)

	clear(f.faults)
	f.m.Review()
	f.expect(nil, serving(plan.TC, "eth1", "eth2"))
	f.expectCallCount("repair eth1", 2)
}

func TestRemovedXDPProgramIsAttachedAgain(t *testing.T) {
	for name, c := range map[string]struct {
		fault error
		want  outcome
	}{
		"and serves": {want: serving(plan.XDP, "eth1", "eth2")},
		"or only its port moves to tc": {
			fault: errFault,
			want: outcome{
				Interfaces: map[string]state{"eth1": onXDP, "eth2": afterFailedXDP("attach XDP to eth2")},
				Ports:      map[string]string{"eth1": "xdp", "eth2": "tc"},
				Warnings:   []string{"eth2: its frames go through tc: fault"},
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, "eth1", "eth2")
			f.mustStart(config(plan.XDP, "eth1", "eth2"))
			f.faults["attach XDP to eth2"] = c.fault

			f.devices["eth2"].XDP = false
			f.touched[f.devices["eth2"].index] = true
			f.handleEvents()

			f.expect(nil, c.want)
		})
	}
}

func TestLastingXDPDropsMoveOnePortToTCUntilAReload(t *testing.T) {
	f := newFake(t, "eth1", "eth2")
	cfg := config(plan.XDP, "eth1", "eth2")
	f.mustStart(cfg)
	review := func(dropsOnEth2 uint64) {
		f.xdpFailures[1] += dropsOnEth2
		f.m.Review()
	}

	review(1)
	review(0)
	review(1)
	f.expect(nil, serving(plan.XDP, "eth1", "eth2"))

	review(1)
	review(0)
	if got := f.pathOf(f.loopPorts[0]); got != "xdp" {
		t.Errorf("eth1 is on %s, want xdp", got)
	}
	if got := f.pathOf(f.loopPorts[1]); got != "tc" {
		t.Errorf("eth2 is on %s, want tc", got)
	}

	f.expect(f.m.Reload(cfg), serving(plan.XDP, "eth1", "eth2"))
}

func TestRefusedTracerIsAWarningWhileOnXDP(t *testing.T) {
	f := newFake(t, "eth1")
	f.faults["trace XDP"] = errFault
	f.mustStart(config(plan.XDP, "eth1"))

	want := []snoop.Warning{{
		Key: "xdp_trace",
		Text: "frames that a driver fails to transmit for XDP are not counted as tx_error, and its port is not moved to tc, " +
			"since the kernel refused the tracer (fault); if frames are lost, use --datapath tc",
	}}
	if diff := cmp.Diff(want, f.m.Status().Warnings); diff != "" {
		t.Errorf("warnings on xdp (-want +got):\n%s", diff)
	}

	f.expect(f.m.Reload(config(plan.TC, "eth1")), outcome{
		Interfaces: map[string]state{"eth1": onXDP},
		Ports:      map[string]string{"eth1": "tc"},
	})
}

// inherit puts a previous run's tc program on the interfaces.
func (f *fake) inherit(names ...string) PreviousRun {
	previous := PreviousRun{Exists: true, Interfaces: map[int]attach.Leftover{}}
	for _, name := range names {
		d := f.devices[name]
		d.formerOwner = "former"
		d.TC = true
		d.LROOff = true
		previous.Interfaces[d.index] = attach.Leftover{Port: name, Owner: d.formerOwner}
	}
	return previous
}

func TestPreviousRunGoesOnForwarding(t *testing.T) {
	forwarding := state{TC: true, LROOff: true}

	t.Run("on a port that a restart cannot attach to", func(t *testing.T) {
		f := newFake(t, "eth1", "eth2")
		f.m.deps.Persistent = true
		f.faults["attach eth2"] = errFault

		f.expect(f.start(config(plan.TC, "eth1", "eth2"), f.inherit("eth1", "eth2")), outcome{
			Interfaces: map[string]state{"eth1": onTC, "eth2": forwarding},
			Ports:      map[string]string{"eth1": "tc", "eth2": "missing"},
			Warnings:   []string{"not switching: fault"},
		})
	})

	t.Run("after a hitless start fails, which puts back only the new port", func(t *testing.T) {
		f := newFake(t, "eth1", "eth2", "eth3")
		f.m.deps.Persistent = true
		f.faults["attach eth3"] = errFault
		f.inherit("eth1")

		err := f.start(config(plan.TC, "eth1", "eth2", "eth3"), PreviousRun{})
		f.expect(err, outcome{Err: "fault", Interfaces: map[string]state{"eth1": forwarding}})
	})

	t.Run("after a plain start fails, where that has not replaced it", func(t *testing.T) {
		f := newFake(t, "eth1", "eth2", "eth3")
		f.faults["attach eth2"] = errFault
		f.inherit("eth1", "eth2", "eth3")

		err := f.start(config(plan.TC, "eth1", "eth2", "eth3"), PreviousRun{})
		f.expect(err, outcome{Err: "fault", Interfaces: map[string]state{"eth2": forwarding, "eth3": forwarding}})
	})
}

func TestClose(t *testing.T) {
	for name, c := range map[string]struct {
		leave Leave
		want  map[string]state
	}{
		"puts back":       {leave: LeaveNone},
		"leaves programs": {leave: LeaveAll, want: map[string]state{"eth1": {TC: true, LROOff: true}}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFake(t, "eth1")
			f.mustStart(config(plan.TC, "eth1"))

			f.loopPorts = nil
			f.expect(f.m.Close(c.leave), outcome{Interfaces: c.want})
		})
	}
}

func TestPortThatCannotBeBroughtUpIsAWarning(t *testing.T) {
	f := newFake(t, "eth1", "eth2")
	f.changeLink("eth2", func(l *netdev.Link) {
		l.Enabled = false
		l.Up = false
	})
	f.faults["bring up eth2"] = errFault
	cfg := config(plan.TC, "eth1", "eth2")
	cfg.Plan.Up = true

	want := serving(plan.TC, "eth1", "eth2")
	want.Ports["eth2"] = "missing"
	want.Warnings = []string{
		"eth2: it could not be brought up: fault",
		"eth2: the interface is set down; bring it up with `ip link set eth2 up`",
	}
	f.expect(f.start(cfg, PreviousRun{}), want)
}

func TestNewPortIsAnnouncedButAtTheStart(t *testing.T) {
	f := newFake(t, "eth1")
	f.mustStart(config(plan.TC, "eth*"))

	f.addLink("eth2", netdev.KindNIC)
	f.handleEvents()

	want := []string{"eth2: the interface was taken as a port"}
	if diff := cmp.Diff(want, f.events); diff != "" {
		t.Errorf("events (-want +got):\n%s", diff)
	}
}
