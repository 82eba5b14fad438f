package plan

import (
	"fmt"
	"slices"
)

// Datapath names what switches the data frames.
type Datapath string

// The datapaths.
const (
	Auto   Datapath = "auto"
	XDP    Datapath = "xdp"
	TC     Datapath = "tc"
	Packet Datapath = "packet"
)

// Path is a datapath, and why it is the one.
type Path struct {
	Name     Datapath
	Reason   string
	Fallback bool // a better one was wanted
}

// Named returns the path of a datapath that was asked for by name.
func Named(name Datapath) Path { return Path{Name: name, Reason: "asked for by name"} }

// XDPError says that xdp was asked for by name, and cannot be had.
type XDPError struct{ Cause error }

func (e XDPError) Error() string { return "cannot use the xdp datapath: " + e.Cause.Error() }

func (e XDPError) Unwrap() error { return e.Cause }

func checkDatapathChange(cfg Config, obs Observed) error {
	changed := obs.Asked != "" && cfg.Datapath != obs.Asked && cfg.Datapath != Auto
	if changed && (cfg.Datapath == Packet) != (obs.Path.Name == Packet) {
		return fmt.Errorf("datapath cannot change from %s to %s in a reload; restart snoopd", obs.Path.Name, cfg.Datapath)
	}
	return nil
}

// choosePath picks between xdp and tc at the start and when the setting changes.
// Otherwise only a new port can change it, from xdp to tc: that is attached
// already and has the same tables, so no frame is lost.
func choosePath(cfg Config, obs Observed, ports []Port) (Path, error) {
	ports = slices.DeleteFunc(slices.Clone(ports), func(p Port) bool { return p.Local || !p.Link.Exists() })
	switch {
	case obs.Path.Name == Packet:
	case cfg.Datapath != obs.Asked:
		return chooseAnew(cfg.Datapath, ports)
	case obs.Path.Name == XDP:
		ports = slices.DeleteFunc(ports, func(p Port) bool { return !p.held.New })
		if err := xdpObstacle(cfg.Datapath, ports); err != nil {
			return Path{Name: TC, Reason: "changed from xdp for a new port: " + err.Error(), Fallback: true}, nil
		}
	}
	return obs.Path, nil
}

func chooseAnew(asked Datapath, ports []Port) (Path, error) {
	switch {
	case asked == TC:
		return Named(TC), nil
	case asked == Auto && len(ports) == 0:
		return Path{Name: TC, Reason: "no port is a NIC yet, and tc suits whichever comes"}, nil
	case asked == Auto:
		if err := firstUnfit(ports); err != nil {
			return Path{Name: TC, Reason: err.Error()}, nil
		}
	}
	switch err := xdpObstacle(asked, ports); {
	case err != nil && asked == XDP:
		return Path{}, XDPError{Cause: err}
	case err != nil:
		return Path{Name: TC, Reason: err.Error(), Fallback: true}, nil
	case asked == XDP:
		return Named(XDP), nil
	}
	return Path{Name: XDP, Reason: "every port is a NIC whose driver can receive, redirect and transmit XDP frames"}, nil
}

// firstUnfit says why auto does not try XDP on these ports, if it does not.
func firstUnfit(ports []Port) error {
	for _, p := range ports {
		if err := unfitForXDP(p.Link); err != nil {
			return err
		}
	}
	return nil
}

// xdpObstacle says why XDP cannot serve these ports, as far as is known yet.
// Some of it shows only once the program has been attached.
func xdpObstacle(asked Datapath, ports []Port) error {
	if err := firstUnfit(ports); err != nil && asked == Auto {
		return err
	}
	for _, p := range ports {
		l, features := p.Link, p.Link.XDPFeatures
		switch {
		case p.held.ForeignXDP:
			return fmt.Errorf("another XDP program (id %d) is attached to %s, and snoopd leaves it alone", l.XDPProgram, l.Name)
		case p.held.XDPFailure != nil:
			return p.held.XDPFailure
		case !p.held.XDP || !features.Known:
		case !features.Transmit && asked == Auto:
			return fmt.Errorf("the driver of %s cannot transmit XDP frames", l.Name)
		case !features.Redirect:
			return fmt.Errorf("the driver of %s cannot redirect XDP frames", l.Name)
		}
	}
	return nil
}

// fit says what a datapath needs of the port.
func (p *Port) fit(path Path) {
	p.Offloads, p.XDPOffloads = harmfulOffloads(p.Link), xdpOffloads(p.Link)
	p.XDP = path.Name == XDP && p.Link.Exists() && !p.Local
	// Redirecting to a link that cannot transmit would drop the frames silently.
	p.ViaTC = !p.Link.Exists() || p.Local || p.held.XDP && p.Link.XDPFeatures.Known && !p.Link.XDPFeatures.Transmit
}
