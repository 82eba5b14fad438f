package snoop

// defaultMTU holds for a port until SetLink gives its own.
const defaultMTU = 1500

// port holds a switch port's settings, and what is known of it in all VLANs alike.
type port struct {
	id  Port
	cfg PortConfig
	up  bool
	mtu int

	changed     instant              // when other devices may last have appeared behind it
	resyncBegan instant              // when its listeners last became unknown
	bridgeHeard [numFamilies]instant // when a Linux bridge was last heard behind it
	v1Until     instant              // runs while it has IGMPv1 hosts, which take 10 s to answer

	announced  [numFamilies]instant // when we last sent something there that makes a router port
	recheckDue [numFamilies]instant // when the answers to silence.requery are due
	answers    [numFamilies]bool    // a host has answered a query since the link came up
	seeds      [numFamilies][]seed  // from Engine.Seed, until a host answers

	history history
	faults  [numFaults]fault
}

func (p *port) isNamedUplink() bool { return p.cfg.Uplink == UplinkAlways }

func (p *port) maxGroups() int {
	if p.cfg.MaxGroups == 0 {
		return DefaultMaxGroups
	}
	return p.cfg.MaxGroups
}

// reaches reports whether a message from p can be passed on to another port.
func (p *port) reaches(to *port) bool {
	isolated := p.cfg.Isolated && to.cfg.Isolated
	return to != p && to.up && !isolated
}

// portSet holds the switch's ports by number, with nil for a number that is not in use.
type portSet []*port

// get returns a port, or nil.
func (s portSet) get(id Port) *port {
	if id < 0 || int(id) >= len(s) {
		return nil
	}
	return s[id]
}

// all yields the ports in the order of their numbers.
func (s portSet) all(yield func(*port) bool) {
	for _, p := range s {
		if p != nil && !yield(p) {
			return
		}
	}
}
