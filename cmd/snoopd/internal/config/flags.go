package config

import (
	"cmp"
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
	Uplinks     []string
	RouterPorts []string
	FastLeave   []string
	// Values holds the other flags that were given, by name. Unknown names are ignored.
	Values map[string]string
}

// flagSetters returns the setters by flag name. The protocol's flags set IGMP
// and MLD alike, but for the version and the address.
func (b *builder) flagSetters() map[string]setter {
	sw := &b.Switch
	v4 := &sw.Snoop.IGMP
	v6 := &sw.Snoop.MLD

	setters := map[string]setter{
		"datapath":        b.setDatapath,
		"socket":          setPath(&b.Socket),
		"socket-group":    b.setSocketGroup,
		"force":           toggle(&sw.Force),
		"up":              toggle(&sw.Up),
		"wait":            toggle(&sw.Wait),
		"local-mac":       b.setLocalMAC,
		"local":           setInterface(&sw.Local, longestName),
		"bridge":          b.setBridge,
		"bridge-mode":     b.setBridgeMode,
		"name":            func(string) error { return nil }, // applyName needs the others first
		"hitless":         toggle(&sw.Hitless),
		"state-dir":       setPath(&sw.StateDir),
		"querier":         toggle(&v4.Querier, &v6.Querier),
		"querier-address": setQuerierAddress(&v4.Address, snoop.IGMP),
		"keep-silent-hosts": func(s string) error {
			sw.KeepSilentHosts = new(bool)
			return toggle(sw.KeepSilentHosts)(s)
		},
		"igmp-version": func(s string) error {
			n, err := parseVersion(s, 3)
			v4.Version = versionOf(snoop.IGMP, n)
			return err
		},
		"robustness": func(s string) (err error) {
			v4.Robustness, err = parseNumber(s, 1, maxRobustness)
			v6.Robustness = v4.Robustness
			return err
		},
	}

	for key, setIGMP := range timerSetters(v4) {
		setMLD := timerSetters(v6)[key]
		setters[strings.ReplaceAll(key, "_", "-")] = func(s string) error { return cmp.Or(setIGMP(s), setMLD(s)) }
	}
	return setters
}

// toggle takes the value of a boolean flag, as package pflag prints it.
func toggle(settings ...*bool) setter {
	return func(s string) error {
		for _, setting := range settings {
			*setting = s == "true"
		}
		return nil
	}
}

func (b *builder) applyFlags(f Flags) error {
	if err := b.applyFlagValues(f.Values); err != nil {
		return err
	}
	if err := b.addPorts(f.Ports); err != nil {
		return err
	}

	makeUplink := func(p *bridge.PortConfig) { p.Uplink = snoop.UplinkAlways }
	if err := b.setOnPorts("uplink", f.Uplinks, makeUplink); err != nil {
		return err
	}

	makeRouterPort := func(p *bridge.PortConfig) { p.Router = snoop.RouterAlways }
	if err := b.setOnPorts("router-port", f.RouterPorts, makeRouterPort); err != nil {
		return err
	}
	return b.setOnPorts("fast-leave", f.FastLeave, func(p *bridge.PortConfig) { p.FastLeave = true })
}

func (b *builder) applyFlagValues(values map[string]string) error {
	setters := b.flagSetters()
	for _, name := range slices.Sorted(maps.Keys(values)) {
		set, ok := setters[name]
		if !ok {
			continue
		}

		fail := func(reason string) error { return fmt.Errorf("--%s: %s", name, reason) }
		if err := set(values[name]); err != nil {
			return fail(err.Error())
		}

		// The flag stands for its key, in whichever table that is.
		for _, table := range []string{"", "igmp.", "mld."} {
			b.origins[table+strings.ReplaceAll(name, "-", "_")] = fail
		}
	}
	return nil
}

// addPorts adds the ports of the command line. Each keeps the settings that the file gives it.
func (b *builder) addPorts(names []string) error {
	for i, name := range names {
		if _, err := ParsePortName(name); err != nil {
			return fmt.Errorf("port %w", err)
		}
		if br := b.Switch.Bridge; br != "" {
			return fmt.Errorf("with --bridge the ports are the members of %s; use `ip link set %s master %[1]s`", br, name)
		}
		if slices.Contains(names[:i], name) {
			return fmt.Errorf("port %s is given twice", name)
		}

		if b.portIndex(name) < 0 {
			port, _ := b.Switch.Port(name)
			b.Switch.Ports = append(b.Switch.Ports, bridge.PortConfig{PortConfig: port})
		}
	}
	return nil
}

// setOnPorts changes the ports that names select, and adds no port.
func (b *builder) setOnPorts(flag string, names []string, set func(*bridge.PortConfig)) error {
	for _, name := range names {
		b.giveOwnEntry(name)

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

// giveOwnEntry lets a port that only a pattern or a Linux bridge selects have settings of its own.
func (b *builder) giveOwnEntry(name string) {
	if b.portIndex(name) >= 0 {
		return
	}

	port, isSelected := b.Switch.Port(name)
	entry := bridge.PortConfig{PortConfig: port, Optional: true}

	switch {
	case isSelected:
		b.Switch.Ports = slices.Insert(b.Switch.Ports, 0, entry) // ahead of the pattern
	case b.Switch.Bridge != "":
		b.Switch.Ports = append(b.Switch.Ports, entry)
	}
}
