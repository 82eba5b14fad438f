package main

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/farend"
	"snoopd/cmd/snoopd/internal/guest"
	"snoopd/cmd/snoopd/internal/render"
	"snoopd/snoop"
)

const (
	// namePatience is how long a command waits for a runtime to name its guests, and neededNamePatience
	// how long if the user has given a name that nothing else has.
	namePatience       = 250 * time.Millisecond
	neededNamePatience = 3 * time.Second

	// namesLast is how long `top` and `monitor` go by the names that they have read.
	namesLast = 2 * time.Second
)

// surroundings is a switch's ports, and what they lead to on this machine.
type surroundings struct {
	client    *client
	status    *bridge.Status
	ends      *farend.Ends
	directory *guest.Directory
}

// surround begins to look past a switch's ports. The caller must close the result.
func (c *client) surround(status *bridge.Status, search farend.Search) *surroundings {
	s := &surroundings{client: c, status: status, ends: farend.Find(control.DaemonPID(c.socket), status, search)}
	s.directory = guest.Lookup(s.ends, c.learnedMACs)
	return s
}

func (s *surroundings) close() { s.ends.Close() }

func (c *client) learnedMACs() []bridge.MAC {
	reply, _ := c.call(control.Request{Command: control.MACs}) // without them some guests have no name
	return reply.MACs
}

func (s *surroundings) guests() render.Guests {
	s.directory.Wait(namePatience)
	return s.directory.Names()
}

// guestsOf returns the guests of a switch's ports.
func (c *client) guestsOf(status *bridge.Status) render.Guests {
	s := c.surround(status, farend.Quick)
	defer s.close()
	return s.guests()
}

// guests is guestsOf for a command that has no status. After an error there are none.
func (c *client) guests() render.Guests {
	status, err := c.fetchStatus()
	if err != nil {
		return render.Guests{}
	}
	return c.guestsOf(status)
}

// ports returns the ports that the user means by a port's name, a guest's name or address, or a pattern.
// A port's own name comes first, so that no guest can take it.
func (s *surroundings) ports(text string) []string {
	own := keep(portNames(s.status.Ports), func(port string) bool { return bridge.Matches(text, port) })
	if len(own) > 0 {
		return own
	}

	s.directory.Wait(namePatience)
	if ports := s.directory.Ports(text); len(ports) > 0 {
		return ports
	}
	if address, err := netip.ParseAddr(text); err == nil {
		return s.portsLeadingTo(address)
	}

	s.directory.Wait(neededNamePatience)
	return s.directory.Ports(text)
}

// portsLeadingTo finds a host that cannot be looked into, such as a VM, by its reports or by this machine's neighbour table.
func (s *surroundings) portsLeadingTo(address netip.Addr) (ports []string) {
	groups, _ := s.client.fetchGroups(true) // the other way may yet find it
	for _, m := range groups {
		if m.Reporter == address || slices.ContainsFunc(m.Hosts, func(h snoop.Host) bool { return h.Address == address }) {
			ports = append(ports, m.Port)
		}
	}

	if mac := s.neighbour(address); mac != "" {
		for _, m := range keep(s.client.learnedMACs(), func(m bridge.MAC) bool { return m.MAC == mac }) {
			ports = append(ports, m.Port)
		}
	}

	slices.Sort(ports)
	return slices.Compact(ports)
}

// neighbour returns the MAC address that the switch's namespace knows for a host, or "".
func (s *surroundings) neighbour(address netip.Addr) (mac string) {
	if s.ends.Home == nil {
		return ""
	}

	_ = s.ends.Home.Do(func() error { // after an error none is known
		neighbours, err := netlink.NeighList(0, netlink.FAMILY_ALL)
		for _, n := range neighbours {
			if n.IP.Equal(address.AsSlice()) && len(n.HardwareAddr) > 0 {
				mac = n.HardwareAddr.String()
			}
		}
		return err
	})
	return mac
}

// liveGuests has the guests for a command that runs on while they come and go.
type liveGuests struct {
	client *client
	names  render.Guests
	readAt time.Time
}

func (l *liveGuests) current() render.Guests {
	if time.Since(l.readAt) > namesLast {
		l.read()
	}
	return l.names
}

// read keeps the name of a port that is still there, since a runtime may have been slow to answer.
func (l *liveGuests) read() {
	status, err := l.client.fetchStatus()
	names := render.Guests{}
	if err == nil {
		for _, port := range status.Ports {
			if name := l.names[port.Name]; name != "" {
				names[port.Name] = name
			}
		}
		maps.Copy(names, l.client.guestsOf(status))
	}

	l.names = names
	l.readAt = time.Now()
}
