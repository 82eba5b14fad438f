package main

import (
	"fmt"
	"slices"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/control"
)

// selection is what --port and --vlan narrow a command to.
type selection struct {
	c     *client
	ports []string
	vlan  uint16
}

// selectPorts gives the command --port.
func (c *client) selectPorts() *selection {
	s := &selection{c: c}
	c.Flags().StringSliceVar(&s.ports, "port", nil, "only this `PORT`, or those of a quoted pattern (repeatable)")
	complete(c.Command, c.completePorts, "port")
	return s
}

// andVLAN gives it --vlan too.
func (s *selection) andVLAN() *selection {
	s.c.Flags().Uint16Var(&s.vlan, "vlan", 0, "only VLAN `N`")
	return s
}

func (s *selection) hasPort(name string) bool {
	return len(s.ports) == 0 || slices.ContainsFunc(s.ports, func(pattern string) bool { return bridge.Matches(pattern, name) })
}

func (s *selection) hasVLAN(id uint16) bool { return !s.c.Flags().Changed("vlan") || id == s.vlan }

func (s *selection) has(port string, vlan uint16) bool { return s.hasPort(port) && s.hasVLAN(vlan) }

// carries reports whether a port is in the VLAN. One with no VLAN mode is in all.
func (s *selection) carries(p bridge.Port) bool {
	return p.VLAN == 0 && len(p.Tagged) == 0 || s.hasVLAN(p.VLAN) || slices.ContainsFunc(p.Tagged, s.hasVLAN)
}

// check keeps a misspelt port from looking like an idle one.
func (s *selection) check() error {
	if len(s.ports) == 0 {
		return nil
	}
	reply, err := s.c.ask(control.Request{Command: control.Status})
	if err != nil {
		return err
	}
	for _, name := range s.ports {
		if !slices.ContainsFunc(reply.Status.Ports, func(p bridge.Port) bool { return bridge.Matches(name, p.Name) }) {
			return fmt.Errorf("--port: %s is not a port of this switch; `snoopd ports` lists them", name)
		}
	}
	return nil
}

// keep returns the rows that are wanted, in place, and never nil.
func keep[T any](rows []T, wanted func(T) bool) []T {
	if rows == nil {
		return []T{}
	}
	return slices.DeleteFunc(rows, func(row T) bool { return !wanted(row) })
}
