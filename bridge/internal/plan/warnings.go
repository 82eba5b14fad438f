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

func (p *Plan) warnings(cfg Config, refusals map[string]error) []snoop.Warning {
	var w warnings
	if p.Path.Fallback {
		w.add("datapath", fmt.Sprintf("the datapath fell back to %s: %s", p.Path.Name, p.Path.Reason))
	}
	if cfg.Hitless && p.Path.Name == Packet {
		w.add("hitless", "restarts are not hitless on the packet datapath")
	}
	var veths, viaTC []string
	for _, port := range p.Ports {
		name := port.Config.Name
		if refusals[name] == nil {
			w.addPort(port)
		}
		if port.XDP && port.Link.Kind == netdev.KindVeth {
			veths = append(veths, name)
		}
		if port.XDP && port.ViaTC && port.Link.Up {
			viaTC = append(viaTC, name)
		}
	}
	if len(veths) > 0 {
		w.add("veth", "xdp on veths ("+names.Some(veths)+"): each far end needs `ethtool -K DEV gro on tx off txvlan off`, "+
			"or TCP and UDP checksums and VLAN tags are lost; the tc datapath needs nothing")
	}
	if len(viaTC) > 0 {
		w.add("via-tc", "XDP cannot transmit on "+names.Some(viaTC)+", so frames for there go through tc")
	}
	for _, name := range slices.Sorted(maps.Keys(refusals)) {
		w.add("refused/"+name, "not switching: "+refusals[name].Error())
	}
	return w
}

func (w *warnings) addPort(p Port) {
	name := p.Config.Name
	if !p.Link.Exists() {
		w.add("missing/"+name, name+": the interface is gone; it becomes a port again when it comes back")
		return
	}
	if p.held.ForeignXDP {
		w.add("foreign-xdp/"+name, fmt.Sprintf("%s: another XDP program (id %d) is attached and was left alone; "+
			"snoopd sees only the frames that it passes", name, p.Link.XDPProgram))
	}
	for _, text := range p.held.Troubles {
		w.add(name+"/"+text, name+": "+text)
	}
	if !p.Link.Enabled {
		w.add("disabled/"+name, fmt.Sprintf("%s: the interface is set down; bring it up with `ip link set %s up`", name, name))
	}
}
