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

// Path is a datapath, and why it was chosen.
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
	isChanged := obs.Asked != "" && cfg.Datapath != obs.Asked && cfg.Datapath != Auto
	entersOrLeavesKernel := (cfg.Datapath == Packet) != (obs.Path.Name == Packet)

	if isChanged && entersOrLeavesKernel {
		return fmt.Errorf("datapath cannot change from %s to %s in a reload; restart snoopd", obs.Path.Name, cfg.Datapath)
	}
	return nil
}

// choosePath picks between xdp and tc at the start and when the setting changes.
// Otherwise only a new port can change it, from xdp to tc. The tc program is attached
// already and has the same tables, so no frame is lost.
func choosePath(cfg Config, obs Observed, ports []Port, mustHaveAll bool) (Path, error) {
	if obs.Path.Name == Packet {
		return obs.Path, nil
	}

	ports = slices.DeleteFunc(slices.Clone(ports), func(p Port) bool { return p.leadsToLocalStack() || !p.Link.Exists() })
	if cfg.Datapath != obs.Asked {
		return chooseAnew(cfg, obs, ports, mustHaveAll)
	}

	if obs.Path.Name == XDP {
		newPorts := slices.DeleteFunc(ports, func(p Port) bool { return !p.Attached.New })
		if err := xdpObstacle(cfg, obs, newPorts); err != nil {
			return Path{Name: TC, Reason: "changed from xdp for a new port: " + err.Error(), Fallback: true}, nil
		}
	}
	return obs.Path, nil
}

func chooseAnew(cfg Config, obs Observed, ports []Port, mustHaveAll bool) (Path, error) {
	asked := cfg.Datapath
	switch {
	case asked == TC:
		return Named(TC), nil
	case asked == Auto && len(ports) == 0:
		return Path{Name: TC, Reason: "no port is a NIC yet, and tc suits whichever comes"}, nil
	case asked == Auto:
		if err := firstUnfit(cfg, obs, ports); err != nil {
			return Path{Name: TC, Reason: err.Error()}, nil
		}
	}

	switch err := xdpObstacle(cfg, obs, ports); {
	case err != nil && asked == XDP && mustHaveAll:
		return Path{}, XDPError{Cause: err}
	case err != nil:
		return Path{Name: TC, Reason: err.Error(), Fallback: true}, nil
	case asked == XDP:
		return Named(XDP), nil
	}
	return Path{Name: XDP, Reason: "every port is a NIC whose driver can receive, redirect and transmit XDP frames"}, nil
}

// firstUnfit says why auto does not try XDP on these ports, if it does not.
func firstUnfit(cfg Config, obs Observed, ports []Port) error {
	for _, p := range ports {
		if err := unfitForXDP(p.Link, cfg, obs.Machine); err != nil {
			return err
		}

		if leftover, ok := obs.Inherited[p.Link.Index]; ok && !leftover.XDP {
			return fmt.Errorf("%s was on tc before the restart, and attaching XDP could drop its link", p.Link.Name)
		}
	}
	return nil
}

// xdpObstacle says why XDP cannot serve these ports, as far as is known yet.
// Some of it shows only once the program has been attached.
func xdpObstacle(cfg Config, obs Observed, ports []Port) error {
	if err := firstUnfit(cfg, obs, ports); err != nil && cfg.Datapath == Auto {
		return err
	}

	for _, p := range ports {
		l := p.Link
		features := l.XDPFeatures

		switch {
		case p.Attached.ForeignXDP != 0:
			return fmt.Errorf("another XDP program (id %d) is attached to %s, and snoopd leaves it alone", p.Attached.ForeignXDP, l.Name)
		case p.Attached.XDPFailure != nil:
			return p.Attached.XDPFailure
		case !p.Attached.XDP || !features.Known:
			// The features tell nothing yet, or never will.
		case !features.Transmit && cfg.Datapath == Auto:
			return fmt.Errorf("the driver of %s cannot transmit XDP frames", l.Name)
		case !features.Redirect:
			return fmt.Errorf("the driver of %s cannot redirect XDP frames", l.Name)
		}
	}
	return nil
}
