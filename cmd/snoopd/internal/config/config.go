// Package config turns the TOML file and the flags into valid settings.
package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path"
	"strconv"
	"strings"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

// The range of the codes of RFC 3376 4.1.1 and 4.1.7, and of IGMPv2's.
const (
	minResponse   = 100 * time.Millisecond
	maxResponse   = 31744 * minResponse
	maxResponseV2 = 255 * minResponse
	maxInterval   = 31744 * time.Second
)

// Settings is all that the daemon is told.
type Settings struct {
	Switch      bridge.Config
	Socket      string
	SocketGroup *string // nil if it is not set, and empty for none
	Metrics     string  // the address to listen on; empty for none
}

// builder collects settings, and remembers where each came from for the checks
// that span several.
type builder struct {
	Settings
	origins map[string]func(reason string) error
	statics []*value
	ports   map[string]*value
}

// Load reads the file, if one is named, and applies the flags over it.
func Load(file string, flags Flags) (Settings, error) {
	var raw []byte
	if file != "" {
		var err error
		raw, err = readFile(file)
		if err != nil {
			return Settings{}, err
		}
	}
	return parse(file, raw, flags)
}

func parse(name string, raw []byte, flags Flags) (Settings, error) {
	b := &builder{origins: map[string]func(string) error{}, ports: map[string]*value{}}
	b.Socket = DefaultSocket
	b.Switch = bridge.Config{
		Datapath: bridge.Auto, BridgeMode: bridge.AutoMode, Snoop: snoop.DefaultConfig(), StateDir: DefaultStateDir,
	}
	text, err := cleanText(raw)
	if err != nil {
		return Settings{}, fmt.Errorf("%s: %w", name, err)
	}
	root, err := parseTree(name, text)
	if err == nil {
		err = b.readFile(root)
	}
	if err == nil {
		err = b.applyFlags(flags)
	}
	if err == nil {
		err = b.applyName(flags)
	}
	if err == nil {
		err = b.check()
	}
	return b.Settings, err
}

// The setters below serve both a key and its flag.

func (b *builder) setDatapath(s string) error {
	_, err := choose(s, "auto", "xdp", "tc", "packet")
	b.Switch.Datapath = bridge.Datapath(strings.ToLower(s))
	return err
}

func (b *builder) setSocketGroup(s string) error {
	b.SocketGroup = &s
	return nil
}

func (b *builder) setBridgeMode(s string) error {
	_, err := choose(s, "auto", "forward", "prune")
	b.Switch.BridgeMode = bridge.BridgeMode(strings.ToLower(s))
	return err
}

// setInterface takes one interface's name, or none.
func setInterface(to *string, longest int) func(string) error {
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
	if err != nil || len(mac) != 6 || mac[0]&1 != 0 || [6]byte(mac) == [6]byte{} {
		return fmt.Errorf("%q is not a unicast MAC address, such as 02:00:00:00:00:01", s)
	}
	b.Switch.LocalMAC = mac
	return nil
}

func (b *builder) addLinkLocal(s string) error {
	const pause = 1
	mac, err := net.ParseMAC(s)
	if err != nil || len(mac) != 6 || [5]byte(mac) != [5]byte{0x01, 0x80, 0xc2} || mac[5] > 0xf {
		return fmt.Errorf("%q is not a link-local address: those are 01:80:c2:00:00:00 to 01:80:c2:00:00:0f", s)
	}
	if mac[5] == pause {
		return fmt.Errorf("%s is for pause frames, which would stop the other ports' links", s)
	}
	b.Switch.ForwardLinkLocal = append(b.Switch.ForwardLinkLocal, mac)
	return nil
}

func (b *builder) setMetrics(s string) error {
	b.Metrics = s
	if s == "" {
		return nil
	}
	_, port, err := net.SplitHostPort(s)
	if _, notNumber := strconv.ParseUint(port, 10, 16); err != nil || notNumber != nil {
		return fmt.Errorf("%q is not an address and port; write it like 127.0.0.1:9469", s)
	}
	return nil
}

func setPath(to *string) func(string) error {
	return func(s string) error {
		*to = s
		if s == "" {
			return errors.New("the path is empty")
		}
		return nil
	}
}

const (
	longestName    = 15  // IFNAMSIZ
	longestAltName = 127 // ALTIFNAMSIZ
)

// ParsePortName checks the name of a port, or a pattern.
func ParsePortName(s string) (string, error) { return s, checkName(s, longestAltName) }

func checkName(s string, longest int) error {
	_, badPattern := path.Match(s, "")
	switch {
	case bridge.IsPattern(s) && badPattern != nil:
		return fmt.Errorf("%q is not a valid pattern; use *, ? and [a-z]", s)
	case s == "" || strings.ContainsAny(s, "/: \t\n") || len(s) > longest && !bridge.IsPattern(s):
		return fmt.Errorf("%q cannot be the name of an interface: "+
			"it has 1 to %d characters, and no space, slash or colon", s, longest)
	}
	return nil
}

func setQuerierAddress(to *netip.Addr, family snoop.Family) func(string) error {
	return func(s string) error {
		a, err := ParseAddr(s)
		switch {
		case err != nil:
			return err
		case family == snoop.MLD && (!a.Is6() || !a.IsLinkLocalUnicast()):
			return fmt.Errorf("%s is not a link-local IPv6 address (fe80::/10), and hosts ignore MLD queries from any other", s)
		case family == snoop.IGMP && (!a.Is4() || a.IsLoopback() || a.As4()[0] >= 224):
			return fmt.Errorf("%s is not a unicast IPv4 address that a host could have", s)
		}
		*to = a
		if a.IsUnspecified() {
			*to = netip.Addr{}
		}
		return nil
	}
}

func (b *builder) protocol(family snoop.Family) *snoop.Protocol {
	if family == snoop.MLD {
		return &b.Switch.Snoop.MLD
	}
	return &b.Switch.Snoop.IGMP
}

func (b *builder) durations(family snoop.Family) map[string]func(string) error {
	p := b.protocol(family)
	return map[string]func(string) error{
		"query_interval":          setDuration(&p.QueryInterval, time.Second, maxInterval),
		"query_response_interval": setDuration(&p.QueryResponseInterval, minResponse, maxResponse),
		"last_member_interval":    setDuration(&p.LastMemberInterval, minResponse, maxResponseV2),
	}
}

// versionOf undoes snoop.Family.Number.
func versionOf(family snoop.Family, n int) igmp.Version {
	return igmp.Version(n + int(family))
}
