package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/farend"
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
	c.Flags().StringSliceVar(&s.ports, "port", nil,
		"only this `PORT`, by its name or its guest's name or address, or a quoted pattern (repeatable)")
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

// check is resolve that rejects a --port which matches no port, so that a misspelt port does not look like an idle one.
func (s *selection) check() error {
	ports, unknown, err := s.client.resolvePorts(s.ports)
	if err != nil {
		return err
	}
	if len(unknown) > 0 {
		return notAPort("--port", unknown[0])
	}

	s.ports = ports
	return nil
}

// resolve adds the ports of the guests that --port names. A name that matches nothing may be that of a port to come.
func (s *selection) resolve() {
	if ports, _, err := s.client.resolvePorts(s.ports); err == nil { // the command's own request will report the error
		s.ports = ports
	}
}

var errNotAPort = errors.New("is not a port of this switch, nor a guest's name or address; `snoopd ports` lists them")

func notAPort(flag, name string) error { return fmt.Errorf("%s: %s %w", flag, name, errNotAPort) }

// resolvePorts puts ports in place of the names and addresses of guests. All else stays, and unknown has what matches nothing.
func (c *client) resolvePorts(names []string) (ports, unknown []string, _ error) {
	if len(names) == 0 {
		return nil, nil, nil
	}
	status, err := c.fetchStatus()
	if err != nil {
		return nil, nil, err
	}

	var around *surroundings // only made if it is needed
	for _, name := range names {
		if slices.ContainsFunc(status.Ports, func(p bridge.Port) bool { return bridge.Matches(name, p.Name) }) {
			ports = append(ports, name)
			continue
		}

		if around == nil {
			around = c.surround(status, farend.Thorough)
			defer around.close()
		}

		found := around.ports(name)
		if len(found) == 0 {
			unknown = append(unknown, name)
			found = []string{name}
		}
		ports = append(ports, found...)
	}
	return ports, unknown, nil
}

// onePort returns the only one of the ports that a flag's value has led to.
func onePort(flag, name string, ports []string) (string, error) {
	switch len(ports) {
	case 0:
		return "", notAPort(flag, name)
	case 1:
		return ports[0], nil
	}
	return "", fmt.Errorf("%s: %s has several ports; name one of %s", flag, name, strings.Join(ports, ", "))
}

// keep filters rows in place. The result is never nil, which JSON would print as null.
func keep[Row any](rows []Row, wanted func(Row) bool) []Row {
	if rows == nil {
		return []Row{}
	}
	return slices.DeleteFunc(rows, func(row Row) bool { return !wanted(row) })
}
