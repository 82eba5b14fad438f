package main

import (
	"fmt"
	"slices"

	"snoopd/bridge"
)

// selection is the ports and the VLAN that --port and --vlan limit a command to. Without a flag, it has them all.
type selection struct {
	client *client
	ports  []string // names or patterns
	vlan   uint16
}

// selectByPort gives the command --port.
func selectByPort(c *client) *selection {
	s := &selection{client: c}
	c.Flags().StringSliceVar(&s.ports, "port", nil, "only this `PORT`, or those of a quoted pattern (repeatable)")
	completeFlags(c.Command, c.completePorts, "port")
	return s
}

// selectByPortAndVLAN gives the command --port and --vlan.
func selectByPortAndVLAN(c *client) *selection {
	s := selectByPort(c)
	c.Flags().Uint16Var(&s.vlan, "vlan", 0, "only VLAN `N`")
	return s
}

func (s *selection) hasPort(name string) bool {
	if len(s.ports) == 0 {
		return true
	}
	return slices.ContainsFunc(s.ports, func(pattern string) bool { return bridge.Matches(pattern, name) })
}

func (s *selection) hasVLAN(id uint16) bool {
	return !s.client.Flags().Changed("vlan") || id == s.vlan
}

func (s *selection) has(port string, vlan uint16) bool {
	return s.hasPort(port) && s.hasVLAN(vlan)
}

// check rejects a --port that matches no port of the switch, so that a misspelt port does not look like an idle one.
func (s *selection) check() error {
	if len(s.ports) == 0 {
		return nil
	}
	status, err := s.client.fetchStatus()
	if err != nil {
		return err
	}

	for _, pattern := range s.ports {
		matches := func(port bridge.Port) bool { return bridge.Matches(pattern, port.Name) }
		if !slices.ContainsFunc(status.Ports, matches) {
			return fmt.Errorf("--port: %s is not a port of this switch; `snoopd ports` lists them", pattern)
		}
	}
	return nil
}

// keep filters rows in place. The result is never nil, which JSON would print as null.
func keep[Row any](rows []Row, wanted func(Row) bool) []Row {
	if rows == nil {
		return []Row{}
	}
	return slices.DeleteFunc(rows, func(row Row) bool { return !wanted(row) })
}
