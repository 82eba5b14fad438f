package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// validateAlone has package bridge check one setting while it is read, when its line is still known.
// The error is only the reason.
func validateAlone(setting bridge.Config) error {
	err := setting.Validate()
	if bad, ok := errors.AsType[bridge.SettingError](err); ok {
		return errors.New(bad.Reason)
	}
	return err
}

// validateTable is validateAlone for the settings of one table. The error names the key's line.
func validateTable(table *value, settings bridge.Config) error {
	err := settings.Validate()
	bad, ok := errors.AsType[bridge.SettingError](err)
	if !ok {
		return err
	}

	key := strings.TrimPrefix(bad.Key, table.path+".")
	return cmp.Or(table.fields[key], table).fail(bad.Reason)
}

// check finds the settings that contradict each other. It is stricter than bridge.Config.Validate,
// and also refuses what can run but is surely a slip, such as a [[vlan]] table that no port uses.
func (b *builder) check() error {
	sw := &b.Switch
	if sw.Bridge == "" && sw.BridgeMode != bridge.AutoMode {
		return b.origins["bridge_mode"]("is for a Linux bridge; name one with --bridge")
	}
	if err := sw.Validate(); err != nil {
		return b.locate(err)
	}
	if err := b.checkPortCount(); err != nil {
		return err
	}

	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		if err := b.fitResponseInterval(family); err != nil {
			return err
		}
	}

	if err := b.checkVLANsAreUsed(); err != nil {
		return err
	}
	for i, g := range sw.Static {
		if err := b.checkStatic(g, b.staticTables[i]); err != nil {
			return err
		}
	}
	return nil
}

// locate adds the line or the flag to an error of bridge.Config.Validate.
func (b *builder) locate(err error) error {
	bad, ok := errors.AsType[bridge.SettingError](err)
	if !ok {
		return err
	}

	if fail := b.origins[bad.Key]; bad.Port == "" && fail != nil {
		return fail(bad.Reason)
	}

	// A flag may have copied the port's setting from a pattern's table.
	for _, p := range b.Switch.Ports {
		table := b.portTables[p.Name]
		if table != nil && bridge.Matches(p.Name, bad.Port) && table.fields[bad.Key] != nil {
			return table.fields[bad.Key].fail(bad.Reason)
		}
	}
	return err
}

func (b *builder) checkPortCount() error {
	named := 0
	for _, p := range b.Switch.Ports {
		if !bridge.IsPattern(p.Name) && !p.Optional {
			named++
		}
	}

	if named > bridge.MaxPorts && b.Switch.Bridge == "" {
		return fmt.Errorf("%d ports were given, and the limit is %d", named, bridge.MaxPorts)
	}
	return nil
}

// fitResponseInterval keeps the response interval within the query interval (RFC 3376 8.3).
// The default follows a short query interval down, and a value that was set is refused.
func (b *builder) fitResponseInterval(family snoop.Family) error {
	p := protocolOf(&b.Switch, family)
	fail, isSet := b.origins[family.String()+".query_response_interval"]

	switch {
	case !isSet && p.QueryResponseInterval >= p.QueryInterval:
		p.QueryResponseInterval = (p.QueryInterval / 2).Truncate(100 * time.Millisecond)
	case p.QueryResponseInterval > p.QueryInterval:
		return fail(fmt.Sprintf("%v is longer than the query interval of %v; hosts must answer before the next query",
			p.QueryResponseInterval, p.QueryInterval))
	case p.Version == igmp.V2 && p.QueryResponseInterval > maxResponseV2:
		return fail(fmt.Sprintf("version %d takes at most %v", family.Number(p.Version), maxResponseV2))
	}
	return nil
}

func (b *builder) checkVLANsAreUsed() error {
	const defaultVLAN = 1 // of the ports without a table
	sw := &b.Switch
	if !sw.VLANAware() {
		return nil
	}

	for _, vlan := range sw.Snoop.VLANs {
		carriesIt := func(p bridge.PortConfig) bool {
			port, _ := sw.Port(p.Name)
			return port.Carries(vlan.ID)
		}

		if vlan.ID != defaultVLAN && !slices.ContainsFunc(sw.Ports, carriesIt) {
			return b.origins[vlanOrigin(vlan.ID)](fmt.Sprintf("no port is in VLAN %d", vlan.ID))
		}
	}
	return nil
}

// vlanOrigin is the key of a [[vlan]] table among the origins.
func vlanOrigin(id uint16) string { return fmt.Sprint("vlan/", id) }

func (b *builder) checkStatic(g bridge.StaticGroup, table *value) error {
	if b.Switch.Bridge != "" {
		return nil // a bridge's members and VLANs come and go
	}

	for _, name := range g.Ports {
		port, isPort := b.Switch.Port(name)
		vlan := cmp.Or(g.VLAN, port.VLAN)

		switch {
		case bridge.IsPattern(name) && !isPort:
			// The pattern selects among the ports, each in its own VLAN.
		case !isPort && len(b.Switch.Ports) > 0:
			return table.fields["ports"].fail(name + " is not a port; give it a [[port]] table")
		case !port.Carries(vlan) && g.VLAN == 0:
			return table.fields["ports"].fail(name + " has no untagged VLAN; say which with the key vlan")
		case !port.Carries(vlan):
			return table.fields["vlan"].fail(fmt.Sprintf("port %s is not in VLAN %d", name, vlan))
		}
	}
	return nil
}
