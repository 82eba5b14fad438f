// Package farend finds where a switch's ports lead on this machine: to which interface, in which network namespace.
// It only reads, with the rights of the user who runs the command. The daemon does not use it.
package farend

import (
	"regexp"
	"slices"

	"github.com/vishvananda/netlink"

	"snoopd/bridge"
)

// End is where one port leads.
type End struct {
	Port     string
	Alias    string
	AltNames []string

	// IsElsewhere says that the port is a veth whose other end is in another namespace.
	IsElsewhere bool
	Namespace   *Namespace // nil if the port leads to none that was found
	Index       int        // of the interface there
	Blindness   string     // why Namespace is nil
}

// Ends is where the ports of one switch lead. It keeps their namespaces alive until Close.
type Ends struct {
	All  []End
	Home *Namespace // the switch's own; nil if it was not found
}

// Search says how hard Find looks for a namespace.
type Search bool

// A Quick search leaves out the namespaces that only an open file keeps alive.
const (
	Quick    Search = false
	Thorough Search = true
)

// NeedsRoot is where the sight of a user without the rights ends.
const NeedsRoot = "only root can look past this port"

// Find follows the ports of the daemon with this process ID.
func Find(daemon int, status *bridge.Status, search Search) *Ends {
	ends := &Ends{}
	for _, port := range status.Ports {
		ends.All = append(ends.All, End{Port: port.Name, Blindness: NeedsRoot})
	}

	home, err := namespaceOf(daemon)
	if err != nil {
		return ends
	}
	ends.Home = home

	_ = home.Do(func() error { // after an error the ends stay blind
		links, err := netlink.LinkList()
		if len(links) > 0 { // an interrupted list has most of them
			ends.follow(links, status.Bridge, search)
		}
		return err
	})
	return ends
}

// Close lets go of the namespaces.
func (ends *Ends) Close() {
	ends.Home.close()
	for _, end := range ends.All {
		end.Namespace.close()
	}
}

// innerEnd matches the name of the switch's end of a --local interface.
var innerEnd = regexp.MustCompile(`^snoopd[0-9a-f]{8}$`)

func (ends *Ends) follow(links []netlink.Link, linuxBridge *bridge.LinuxBridge, search Search) {
	byName := map[string]netlink.Link{}
	names := map[int]string{}
	for _, link := range links {
		a := link.Attrs()
		names[a.Index] = a.Name
		for _, name := range append(slices.Clone(a.AltNames), a.Name) {
			byName[name] = link
		}
	}

	elsewhere := map[int][]*End{} // by the ID that the switch's namespace has for the other
	for i := range ends.All {
		end := &ends.All[i]
		link := byName[end.Port]
		if link == nil {
			end.Blindness = "snoopd sees no further than this port"
			continue
		}

		a := link.Attrs()
		end.Alias = a.Alias
		end.AltNames = append(slices.Clone(a.AltNames), a.Name)
		isPair := link.Type() == "veth" || link.Type() == "netkit"

		switch {
		case isPair && a.NetNsID >= 0:
			end.IsElsewhere = true
			end.Index = a.ParentIndex
			elsewhere[a.NetNsID] = append(elsewhere[a.NetNsID], end)
		case linuxBridge != nil && end.Port == linuxBridge.Name, isPair && innerEnd.MatchString(names[a.ParentIndex]):
			end.Namespace = ends.Home
			end.Index = a.Index
		case isPair:
			end.Namespace = ends.Home
			end.Index = a.ParentIndex
		case link.Type() == "tuntap":
			end.Blindness = "snoopd cannot see into the VM or program behind this tap"
		default:
			end.Blindness = "snoopd sees no further than this link"
		}
	}

	findNamespaces(elsewhere, search)
}
