package plan

import (
	"fmt"
	"maps"
	"slices"

	"snoopd/bridge/internal/names"
	"snoopd/bridge/internal/netdev"
	"snoopd/snoop"
)

type warnings []snoop.Warning

func (w *warnings) add(key, text string) { *w = append(*w, snoop.Warning{Key: key, Text: text}) }

// about adds a warning about a port. Its text is its key.
func (w *warnings) about(p Port, text string) {
	text = p.Config.Name + ": " + text
	w.add(text, text)
}

func (p *Plan) warnings(cfg Config, obs Observed, refusals map[string]error) []snoop.Warning {
	var w warnings
	if p.Path.Fallback {
		w.add("datapath", fmt.Sprintf("the datapath fell back to %s: %s", p.Path.Name, p.Path.Reason))
	}
	if cfg.Hitless && p.Path.Name == Packet {
		w.add("hitless", "restarts are not hitless on the packet datapath")
	}

	ports := p.presentPorts()
	for _, port := range ports {
		for _, text := range port.Attached.Warnings {
			w.about(port, text)
		}
		if port.Shared == nil {
			w.addLink(port)
			w.addAddresses(port, cfg, obs.uppers)
			w.addPrograms(port, p.Path, obs.Links)
		}
	}

	if p.Path.Name == XDP {
		w.addXDP(ports, cfg, obs.Machine)
	}

	for _, name := range slices.Sorted(maps.Keys(refusals)) {
		w.add("refused/"+name, "not switching: "+refusals[name].Error())
	}
	return w
}

func (p *Plan) presentPorts() []Port {
	return slices.DeleteFunc(slices.Clone(p.Ports), func(port Port) bool { return !port.Link.Exists() })
}

// selectionWarnings tells of likely mistakes in the names and patterns of the ports.
func (p *Plan) selectionWarnings(cfg Config, links netdev.Links) []snoop.Warning {
	var w warnings
	w.addLoneBridge(cfg, p.presentPorts())
	w.addVethPairs(p.presentPorts())
	w.addIdlePatterns(cfg, links)
	return w
}

// addLoneBridge warns of `snoopd run br0`, where --bridge br0 was meant.
func (w *warnings) addLoneBridge(cfg Config, ports []Port) {
	if len(cfg.Ports) == 1 && len(ports) == 1 && ports[0].Link.Kind == netdev.KindBridge {
		w.about(ports[0], "this Linux bridge is the only port, so nothing is switched"+bridgeHint(ports[0].Link))
	}
}

// addVethPairs warns of veths that have both ends as ports.
func (w *warnings) addVethPairs(ports []Port) {
	earlier := map[int]string{}
	for _, p := range ports {
		if other := earlier[p.Link.Peer]; other != "" && p.Link.Kind == netdev.KindVeth {
			w.add("pair/"+other, fmt.Sprintf("%s and %s are the two ends of one veth, which is a loop unless they share no VLAN; "+
				"take only one, or put them in a Linux bridge with STP and use --bridge", other, p.Config.Name))
		}
		earlier[p.Link.Index] = p.Config.Name
	}
}

func (w *warnings) addIdlePatterns(cfg Config, links netdev.Links) {
	if len(cfg.Ports) == 0 && cfg.Bridge == "" {
		w.add("no ports", "the switch has no ports; add some with `snoopd ports add`, or with [[port]] tables and `snoopd reload`")
	}

	for _, s := range cfg.Ports {
		if names.IsPattern(s.Name) && !matchesAny(s.Name, links) {
			w.add("pattern/"+s.Name, fmt.Sprintf("the pattern '%s' matches no interface yet; `ip link` lists them", s.Name))
		}
	}
}

func matchesAny(pattern string, links netdev.Links) bool {
	for _, l := range links {
		if fitsPattern(links, l) && names.Matches(pattern, l.Name) {
			return true
		}
	}
	return false
}

func (w *warnings) addLink(p Port) {
	if !p.Link.Enabled && !p.BringUp {
		w.about(p, fmt.Sprintf("the interface is set down; bring it up with `ip link set %s up`", p.Link.Name))
	}
	if p.Link.WiFiStation {
		w.about(p, fmt.Sprintf("a Wi-Fi client cannot send other hosts' frames; "+
			"use `iw dev %s set 4addr on` with an access point that allows it, or a cable", p.Link.Name))
	}
}

// addAddresses warns of addresses and stacked devices on a port, where this machine receives nothing.
func (w *warnings) addAddresses(p Port, cfg Config, uppers netdev.Uppers) {
	const cure = "since this machine hears nothing on a port; move it to a --local interface"

	for _, a := range p.Link.Addresses {
		wasForced := cfg.Force && slices.Contains(p.Attached.Addresses, a)
		if !wasForced {
			w.about(p, fmt.Sprintf("the address %v is dead, %s, or keep network managers off the port", a.IP, cure))
			break
		}
	}

	for _, upper := range uppers.Stacked(p.Link) {
		what := upper.Name
		if len(upper.Addresses) > 0 {
			what = fmt.Sprintf("%s, with the address %v,", upper.Name, upper.Addresses[0].IP)
		}
		w.about(p, fmt.Sprintf("%s is stacked on it and is dead, %s", what, cure))
	}
}

// addPrograms warns of other programs' XDP programs and tc filters on a port.
func (w *warnings) addPrograms(p Port, path Path, links netdev.Links) {
	if id := p.Attached.ForeignXDP; id != 0 {
		w.about(p, fmt.Sprintf("another XDP program (id %d) is attached and was left alone; "+
			"snoopd sees only the frames that it passes", id))
	}

	for _, f := range p.Attached.Ingress {
		switch {
		case path.Name == Packet:
			w.about(p, fmt.Sprintf("the %s is bypassed, since the packet datapath takes frames before tc; use --datapath tc", f.Name))
		case f.Bypassed && f.InSharedBlock:
			w.about(p, fmt.Sprintf("the %s is bypassed, since it is in a shared block, where snoopd cannot put its own behind it; "+
				"give the port a clsact qdisc of its own", f.Name))
		case links[f.RedirectsTo].Kind == netdev.KindIFB:
			w.about(p, fmt.Sprintf("the %s sends its frames through %s, and those are not switched, since they skip tc as they "+
				"come back; police the port, or shape the other ports' egress", f.Name, links[f.RedirectsTo].Name))
		case f.Bypassed:
			w.about(p, fmt.Sprintf("the %s is bypassed, since it comes after snoopd's; give it a pref below 49374", f.Name))
		case f.MayAccept:
			w.about(p, fmt.Sprintf("the %s comes before snoopd's, and frames that it accepts are not switched; "+
				"end its actions with `continue`, or have its program return TC_ACT_UNSPEC", f.Name))
		}
	}
}

func (w *warnings) addXDP(ports []Port, cfg Config, machine netdev.Machine) {
	var veths, resetting []string
	faults := map[string][]string{} // port names, by what xdpFault says

	for _, p := range ports {
		name := p.Config.Name
		if p.XDP && p.Link.Kind == netdev.KindVeth {
			veths = append(veths, name)
		}
		if p.XDP && cfg.Hitless && p.Shared == nil && !swapsInPlace(p.Link, machine) {
			resetting = append(resetting, name)
		}
		if fault := p.xdpFault(machine); fault != "" && p.Link.Up {
			faults[fault] = append(faults[fault], name)
		}
		if err := p.Attached.XDPFailure; err != nil {
			w.about(p, "its frames go through tc: "+err.Error())
		}
	}

	if len(veths) > 0 {
		w.add("veth", "xdp on veths ("+names.Some(veths)+"): each far end needs `ethtool -K DEV gro on tx off txvlan off`, "+
			"or TCP and UDP checksums and VLAN tags are lost; the tc datapath needs nothing")
	}
	if len(resetting) > 0 {
		w.add("swap", "a restart may drop the link of "+names.Some(resetting)+" as it replaces the XDP program; use --datapath tc")
	}
	for _, fault := range slices.Sorted(maps.Keys(faults)) {
		w.add(fault, fmt.Sprintf(fault, names.Some(faults[fault]))+", so frames for there go through tc")
	}
}
