package bridge

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"snoopd/bridge/internal/datapath"
	"snoopd/bridge/internal/edits"
	"snoopd/bridge/internal/linuxbridge"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/onbridge"
	"snoopd/bridge/internal/plan"
	"snoopd/bridge/internal/reconcile"
	"snoopd/bridge/internal/store"
	"snoopd/snoop"
)

// onBridge is the role of snooping on a Linux bridge. It wires package onbridge into the switch.
type onBridge struct {
	s       *Switch
	snooper *onbridge.Snooper
	name    string
	watches bool // the mode is WatchMode, which no reload changes
}

func startOnBridge(cfg Config) (*Switch, error) {
	s, err := start(cfg, &onBridge{name: cfg.Bridge, watches: cfg.BridgeMode == WatchMode}, plan.Named(plan.TC))

	if _, ok := errors.AsType[datapath.UnavailableError](err); ok {
		return nil, fmt.Errorf("--bridge needs BPF: %w", err)
	}
	if _, ok := errors.AsType[plan.XDPError](err); ok {
		return nil, fmt.Errorf("%w; --datapath auto picks one that works", err)
	}
	return s, err
}

func (b *onBridge) firstMAC(_ Config, links netdev.Links) net.HardwareAddr {
	return onbridge.MAC(b.name, links)
}

func (b *onBridge) open(s *Switch, _ plan.Path, deps datapath.Deps) (openedDatapath, error) {
	snooper, table, err := onbridge.New(onbridge.Deps{
		Deps:   deps,
		Events: s.events,
		Owner:  store.Owner(s.first.StateDir),
	})
	if err != nil {
		return openedDatapath{}, err
	}

	b.s = s
	b.snooper = snooper
	if !b.watches {
		store.KeepBridge(s.first.StateDir, b.name, netdev.Namespace())
	}

	return openedDatapath{
		datapath:      snooper,
		table:         table,
		programs:      snooper,
		kernel:        snooper.Kernel,
		closeDatapath: snooper.Close,
		heartbeat:     snooper.Heartbeat(),
		witness:       snooper,
		prepare:       snooper.Prepare,
		takePassed:    snooper.TakePassed,
	}, nil
}

func (b *onBridge) layout(l *loop.Loop) reconcile.Layout {
	b.snooper.SetLoop(l)
	return b.snooper
}

func (b *onBridge) work(quit <-chan struct{}) { b.snooper.Follow(quit) }

// released removes the file by which `snoopd detach` would find the bridge.
func (b *onBridge) released() {
	if !b.watches {
		store.ForgetBridge(b.s.first.StateDir, b.name, netdev.Namespace())
	}
}

func (b *onBridge) refresh() error { return b.snooper.Refresh() }

func (b *onBridge) view() *onbridge.View { return b.snooper.View() }

func (b *onBridge) amendStatus(st *Status) {
	view := b.view()
	mode, reason := view.Mode()

	st.Bridge = &LinuxBridge{Name: b.name, Mode: BridgeMode(mode), Reason: reason}
	st.Hitless = b.s.first.Hitless // the bridge forwards during a restart
	st.Warnings = append(st.Warnings, view.Bypassed()...)
	for i, p := range st.Ports {
		st.Ports[i].Features = append(p.Features, view.Features(p.Name)...)
	}

	if b.watches {
		showOwnSnooping(st, view)
		return
	}
	for _, queriers := range [][]snoop.Querier{st.Queriers, st.MLDQueriers} {
		for i, q := range queriers {
			queriers[i] = view.CreditQuerier(q)
		}
	}
}

// showOwnSnooping puts the bridge's own state in place of the engine's.
func showOwnSnooping(st *Status, view *onbridge.View) {
	own := view.Own()
	st.Queriers, st.MLDQueriers = splitQueriers(own.Queriers)
	st.Routers = own.Routers
	st.Uplinks = []snoop.Uplink{}
	st.Flooding = own.Flooding

	memberships, snoops := view.Memberships()
	groups := map[string]int{}
	for _, m := range memberships {
		groups[m.Port]++
	}

	for i := range st.Ports {
		p := &st.Ports[i]
		p.Router = slices.ContainsFunc(own.Routers, func(r snoop.Router) bool {
			return r.Port == p.Name && r.Protocol == snoop.IGMP.String()
		})
		if snoops {
			p.Groups = groups[p.Name]
		}
	}
}

// warnings leaves out the engine's in watch mode, since those are about what the engine would do.
func (b *onBridge) warnings() []snoop.Warning {
	if b.watches {
		return nil
	}
	return slices.Concat(b.snooper.Warnings(), b.s.loop.Warnings())
}

func (b *onBridge) groups(hosts bool, use func([]snoop.Membership) error) error {
	if !b.watches {
		return b.s.loop.Groups(hosts, use)
	}

	if err := b.s.life.during(b.refresh); err != nil {
		return err
	}
	if memberships, snoops := b.view().Memberships(); snoops {
		return use(memberships)
	}
	return b.s.loop.Groups(hosts, use) // the bridge keeps no table, but the joins were heard
}

func (b *onBridge) upstreams(group netip.Addr, vlans []uint16) ([]snoop.Upstream, error) {
	if b.watches {
		return b.view().Upstreams(group, vlans), nil
	}
	return b.s.loop.Upstreams(group, vlans)
}

func (b *onBridge) sweepMACs(visit func(MAC) (remove bool)) error {
	return b.snooper.SweepBridge(func(port string, st linuxbridge.Station) (remove bool) {
		return visit(macView(port, st.VLAN, st.MAC, st.Age))
	})
}

func (b *onBridge) checkChange() error {
	if b.watches {
		return errors.New("in watch mode snoopd changes nothing; restart it with --bridge-mode prune")
	}
	return nil
}

func (b *onBridge) checkAddPort(edit edits.Port, present []loop.Port) error {
	if err := b.checkChange(); err != nil {
		return err
	}

	if !IsPattern(edit.Name) && portsNamed(present, edit.Name).Empty() {
		return fmt.Errorf("the ports are the members of %s; use `ip link set %s master %[1]s`", b.name, edit.Name)
	}
	return validateMember(edit.Over(snoop.PortConfig{}))
}

func (b *onBridge) checkRemovePort(name string) error {
	return fmt.Errorf("the ports are the members of %s; use `ip link set %s nomaster`", b.name, name)
}
