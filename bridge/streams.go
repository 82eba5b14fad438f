package bridge

import (
	"cmp"
	"slices"
	"sync"

	"snoopd/bridge/internal/explain"
	"snoopd/bridge/internal/loop"
	"snoopd/bridge/internal/netdev"
	"snoopd/bridge/internal/onbridge"
	"snoopd/bridge/internal/reconcile"
	"snoopd/fdb"
)

// Watch has every stream counted until stop is called. Nothing is counted while nobody watches.
func (s *Switch) Watch() (stop func()) {
	add := func(n int) {
		err := s.life.during(func() error { return s.watchers.add(n) })
		s.events.Warn(err)
	}

	add(1)
	return sync.OnceFunc(func() { add(-1) })
}

// Streams returns the ports, and the streams counted under Watch, sorted. When
// the table of them is full it is emptied, and the counts start again.
func (s *Switch) Streams() (ports []string, streams []Stream, err error) {
	now, err := s.sampleTraffic()
	if err != nil {
		return nil, nil, err
	}

	ports = []string{}
	for _, p := range now.ports {
		ports = append(ports, p.Config.Name)
	}

	names := namesByID(now.ports)
	streams = []Stream{}
	for _, f := range now.flows {
		streams = append(streams, now.streamOf(f, names[f.Port]))
	}

	slices.SortFunc(streams, Stream.compare)
	return ports, streams, nil
}

func (a Stream) compare(b Stream) int {
	return cmp.Or(
		cmp.Compare(a.VLAN, b.VLAN),
		a.Group.Compare(b.Group),
		a.Source.Compare(b.Source),
		cmp.Compare(a.Ingress, b.Ingress),
	)
}

// sample is the streams at one time, and what else decides where their frames get to.
type sample struct {
	settings *fdb.Settings
	plan     reconcile.Summary
	bridge   *onbridge.View // nil for a switch of its own

	// Only sampleTraffic fills in these.
	ports    []loop.Port
	flows    []flow
	counters map[string]reconcile.Counters // by port name
	dropping map[string]bool               // by port name
	farMTUs  map[string]int                // of the ports that are dropping
}

// sampleSettings returns a sample without the traffic.
func (s *Switch) sampleSettings() sample {
	return sample{settings: s.table.Settings(), plan: s.ports.Summary(), bridge: s.role.view()}
}

// sampleTraffic returns a whole sample. It has streams only under Watch.
func (s *Switch) sampleTraffic() (sample, error) {
	ports, err := s.loop.Ports()
	if err != nil {
		return sample{}, err
	}

	var now sample
	err = s.life.during(func() error {
		counters := s.ports.Status().Counters
		now = s.sampleSettings()

		flows, err := s.watchers.readFlows(now.bridge)
		if err != nil {
			return err
		}

		now.ports = ports
		now.flows = flows
		now.counters = counters
		now.dropping = s.watchers.dropping(counters)
		now.farMTUs = farMTUs(now.dropping)
		return nil
	})
	return now, err
}

// farMTUs reads the usual cause of a veth's drops.
func farMTUs(dropping map[string]bool) map[string]int {
	mtus := map[string]int{}
	for name, isDropping := range dropping {
		if isDropping {
			mtus[name] = netdev.FarMTU(name)
		}
	}
	return mtus
}

// interfaceOf gathers the facts about a port's interface.
func (s *sample) interfaceOf(id int, name string) explain.Interface {
	return explain.Interface{
		Refusal:  s.plan.Refusals[name],
		MTU:      s.settings.Ports[id].MTU,
		Dropping: s.dropping[name],
		FarMTU:   s.farMTUs[name],
	}
}

// streamOf describes a flow, with the ports that it goes to and the losses on the way.
func (s *sample) streamOf(f flow, ingress string) Stream {
	group, source := f.Key.Addrs()
	stream := Stream{
		VLAN:    f.Key.VLAN,
		Group:   group,
		Source:  source,
		Ingress: ingress,
		Ports:   []string{},
		Losses:  []Loss{},
		Packets: f.Packets,
		Bytes:   f.Bytes,
	}

	for _, p := range s.ports {
		if !f.route.Has(p.ID) {
			continue
		}

		name := p.Config.Name
		iface := s.interfaceOf(p.ID, name)
		packets := f.packetsFor(p.ID)

		var bridge explain.Bridge
		if packets.Stopped {
			bridge = s.bridge.Decide(f.Key, ingress, p.ID)
		}
		if bridge.Delivers {
			iface.Filter = s.bridge.Obstacle(f.Key.Family)
		}

		cause, sentence := explain.Loss(packets, iface, bridge)
		if cause != explain.NoCause {
			stream.Losses = append(stream.Losses, Loss{Port: name, Cause: sentence})
		}
		if !cause.LosesAll() {
			stream.Ports = append(stream.Ports, name)
		}
	}
	return stream
}
