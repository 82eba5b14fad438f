package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Flags is what the command line says.
type Flags struct {
	Ports       []string
	RouterPorts []string
	FastLeave   []string
	// Values holds the other flags that were given, by name. Unknown names are ignored.
	Values map[string]string
}

// flagSetters returns the setters by flag name. The protocol's flags set IGMP
// and MLD alike, but for the version and the address.
func (b *builder) flagSetters() map[string]func(string) error {
	sw := &b.Switch
	v4, v6 := &sw.Snoop.IGMP, &sw.Snoop.MLD
	toggle := func(to ...*bool) func(string) error {
		return func(s string) error {
			for _, b := range to {
				*b = s == "true"
			}
			return nil
		}
	}
	setters := map[string]func(string) error{
		"datapath":        b.setDatapath,
		"socket":          setPath(&b.Socket),
		"socket-group":    b.setSocketGroup,
		"force":           toggle(&sw.Force),
		"up":              toggle(&sw.Up),
		"wait":            toggle(&sw.Wait),
		"local-mac":       b.setLocalMAC,
		"local":           setInterface(&sw.Local, longestName),
		"bridge":          setInterface(&sw.Bridge, longestAltName),
		"bridge-mode":     b.setBridgeMode,
		"name":            func(string) error { return nil }, // applyName needs the others first
		"hitless":         toggle(&sw.Hitless),
		"state-dir":       setPath(&sw.StateDir),
		"querier":         toggle(&v4.Querier, &v6.Querier),
		"querier-address": setQuerierAddress(&v4.Address, snoop.IGMP),
		"igmp-version": func(s string) error {
			n, err := parseVersion(s, 3)
			v4.Version = versionOf(snoop.IGMP, n)
			return err
		},
		"robustness": func(s string) (err error) {
			v4.Robustness, err = parseNumber(s, 1, 255)
			v6.Robustness = v4.Robustness
			return err
		},
	}
	for key, set := range b.durations(snoop.IGMP) {
		setters[strings.ReplaceAll(key, "_", "-")] = func(s string) error {
			if err := set(s); err != nil {
				return err
			}
			return b.durations(snoop.MLD)[key](s)
		}
	}
	return setters
}

func (b *builder) applyFlags(f Flags) error {
	setters := b.flagSetters()
	for _, name := range slices.Sorted(maps.Keys(f.Values)) {
		set, ok := setters[name]
		if !ok {
			continue
		}
		fail := func(reason string) error { return fmt.Errorf("--%s: %s", name, reason) }
		if err := set(f.Values[name]); err != nil {
			return fail(err.Error())
		}
		key := strings.ReplaceAll(name, "-", "_")
		b.origins[key], b.origins["igmp."+key], b.origins["mld."+key] = fail, fail, fail
	}
	for i, name := range f.Ports {
		if _, err := ParsePortName(name); err != nil {
			return fmt.Errorf("port %w", err)
		}
		if br := b.Switch.Bridge; br != "" {
			return fmt.Errorf("with --bridge the ports are the members of %s; use `ip link set %s master %[1]s`", br, name)
		}
		if slices.Contains(f.Ports[:i], name) {
			return fmt.Errorf("port %s is given twice", name)
		}
		if b.portIndex(name) < 0 {
			port, _ := b.Switch.Port(name)
			b.Switch.Ports = append(b.Switch.Ports, bridge.PortConfig{PortConfig: port})
		}
	}
	if err := b.setOnPorts("router-port", f.RouterPorts, func(p *bridge.PortConfig) { p.Router = snoop.RouterAlways }); err != nil {
		return err
	}
	return b.setOnPorts("fast-leave", f.FastLeave, func(p *bridge.PortConfig) { p.FastLeave = true })
}

// setOnPorts changes the ports that names select, and adds none.
func (b *builder) setOnPorts(flag string, names []string, set func(*bridge.PortConfig)) error {
	for _, name := range names {
		// A name within a pattern needs an entry of its own, ahead of the pattern.
		// So does any member of a bridge.
		if port, ok := b.Switch.Port(name); (ok || b.Switch.Bridge != "") && b.portIndex(name) < 0 {
			at := 0
			if !ok {
				at = len(b.Switch.Ports)
			}
			b.Switch.Ports = slices.Insert(b.Switch.Ports, at, bridge.PortConfig{PortConfig: port, Optional: true})
		}
		found := false
		for i := range b.Switch.Ports {
			if p := &b.Switch.Ports[i]; bridge.Matches(name, p.Name) {
				set(p)
				found = true
			}
		}
		if !found {
			return fmt.Errorf("--%s: %s is not one of the ports; list it as a port too", flag, name)
		}
	}
	return nil
}
