package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// setter stores one setting from its text. The same setter serves a key and its flag.
type setter func(string) error

// The range of the codes of RFC 3376 4.1.1 and 4.1.7, and of IGMPv2's.
const (
	minResponse   = 100 * time.Millisecond
	maxResponse   = 31744 * minResponse
	maxResponseV2 = 255 * minResponse
	maxInterval   = 31744 * time.Second
)

const maxRobustness = 255

func (b *builder) setDatapath(s string) error {
	_, err := choose(s, "auto", "xdp", "tc", "packet")
	b.Switch.Datapath = bridge.Datapath(strings.ToLower(s))
	return err
}

func (b *builder) setBridgeMode(s string) error {
	_, err := choose(s, "auto", "forward", "prune", "watch")
	b.Switch.BridgeMode = bridge.BridgeMode(strings.ToLower(s))
	return err
}

func (b *builder) setSocketGroup(s string) error {
	b.SocketGroup = &s
	return nil
}

func (b *builder) addBridge(s string) error {
	if s == "" {
		return nil
	}

	b.Bridges = append(b.Bridges, s)
	return b.setBridge(s)
}

// setBridge also takes a pattern, which the daemon turns into a switch for each bridge.
func (b *builder) setBridge(s string) error {
	if !bridge.IsPattern(s) {
		return setInterface(&b.Switch.Bridge, longestAltName)(s)
	}

	b.Switch.Bridge = s
	_, err := ParsePortName(s)
	return err
}

// setInterface takes one interface's name, or none.
func setInterface(to *string, longest int) setter {
	return func(s string) error {
		*to = s

		switch {
		case bridge.IsPattern(s):
			return fmt.Errorf("%q is a pattern; give one name", s)
		case s == "":
			return nil
		}
		return checkName(s, longest)
	}
}

func (b *builder) setLocalMAC(s string) error {
	b.Switch.LocalMAC = nil
	if s == "" {
		return nil
	}

	mac, err := net.ParseMAC(s)
	if err != nil {
		return fmt.Errorf("%q is not a unicast MAC address, such as 02:00:00:00:00:01", s)
	}

	b.Switch.LocalMAC = mac
	return validateAlone(bridge.Config{LocalMAC: mac})
}

func (b *builder) addLinkLocal(s string) error {
	mac, err := net.ParseMAC(s)
	if err != nil {
		return fmt.Errorf("%q is not a link-local address: those are 01:80:c2:00:00:00 to 01:80:c2:00:00:0f", s)
	}

	b.Switch.ForwardLinkLocal = append(b.Switch.ForwardLinkLocal, mac)
	return validateAlone(bridge.Config{ForwardLinkLocal: []net.HardwareAddr{mac}})
}

func (b *builder) setMetrics(s string) error {
	b.Metrics = s
	if s == "" {
		return nil
	}

	_, port, err := net.SplitHostPort(s)
	_, notNumber := strconv.ParseUint(port, 10, 16)
	if err != nil || notNumber != nil {
		return fmt.Errorf("%q is not an address and port; write it like 127.0.0.1:9469", s)
	}
	return nil
}

func setPath(to *string) setter {
	return func(s string) error {
		if s == "" {
			return errors.New("the path is empty")
		}

		*to = s
		return nil
	}
}

func setQuerierAddress(to *netip.Addr, family snoop.Family) setter {
	return func(s string) error {
		address, err := ParseAddr(s)
		if err != nil {
			return err
		}

		var alone bridge.Config
		protocolOf(&alone, family).Address = address
		if err := validateAlone(alone); err != nil {
			return err
		}

		if address.IsUnspecified() {
			address = netip.Addr{}
		}
		*to = address
		return nil
	}
}

func setDuration(to *time.Duration, low, high time.Duration) setter {
	return func(s string) error {
		if _, notNumber := strconv.ParseFloat(s, 64); notNumber == nil {
			return fmt.Errorf("a duration needs a unit, as in %ss", s)
		}

		d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(s, " ", "")))
		if err != nil {
			return fmt.Errorf("%q is not a duration; write it like 125s or 0.3s", s)
		}
		if d < low || d > high {
			return fmt.Errorf("%s is out of range: give from %gs to %gs", s, low.Seconds(), high.Seconds())
		}

		*to = d
		return nil
	}
}

// timerSetters returns the setters of a protocol's timers, by key.
func timerSetters(p *snoop.Protocol) map[string]setter {
	return map[string]setter{
		"query_interval":          setDuration(&p.QueryInterval, time.Second, maxInterval),
		"query_response_interval": setDuration(&p.QueryResponseInterval, minResponse, maxResponse),
		"last_member_interval":    setDuration(&p.LastMemberInterval, minResponse, maxResponseV2),
	}
}

func protocolOf(cfg *bridge.Config, family snoop.Family) *snoop.Protocol {
	if family == snoop.MLD {
		return &cfg.Snoop.MLD
	}
	return &cfg.Snoop.IGMP
}

// versionOf undoes snoop.Family.Number.
func versionOf(family snoop.Family, n int) igmp.Version {
	return igmp.Version(n + int(family))
}
