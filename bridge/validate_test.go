package bridge_test

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"snoopd/bridge"
	"snoopd/igmp"
	"snoopd/snoop"
)

var (
	group  = netip.MustParseAddr("239.1.1.1")
	host   = netip.MustParseAddr("10.0.0.1")
	host6  = netip.MustParseAddr("fd00::1")
	groups = netip.MustParsePrefix("232.0.0.0/8")
)

// validConfig starts with no interface, so it takes none of this machine's.
func validConfig() bridge.Config {
	return bridge.Config{
		Datapath: bridge.Packet,
		Wait:     true,
		Snoop:    snoop.DefaultConfig(),
		Ports:    []bridge.PortConfig{{PortConfig: snoop.PortConfig{Name: "absent0"}}},
		Static:   []bridge.StaticGroup{{Group: group, Ports: []string{"absent0"}}},
	}
}

// badSettings has changes to validConfig, each with the key that its error must name.
var badSettings = []struct {
	key    string
	change func(*bridge.Config)
}{
	{"datapath", func(c *bridge.Config) { c.Datapath = "dpdk" }},
	{"datapath", func(c *bridge.Config) { c.Bridge = "absent1" }},
	{"bridge_mode", func(c *bridge.Config) { c.BridgeMode = "flood" }},
	{"hitless", func(c *bridge.Config) { c.Hitless = true }},
	{"local_mac", func(c *bridge.Config) { c.LocalMAC = net.HardwareAddr{2, 0} }},
	{"local_mac", func(c *bridge.Config) { c.LocalMAC = net.HardwareAddr{1, 0, 0, 0, 0, 1} }},
	{"forward_link_local", func(c *bridge.Config) { c.ForwardLinkLocal = []net.HardwareAddr{nil} }},
	{"forward_link_local", func(c *bridge.Config) { c.ForwardLinkLocal = []net.HardwareAddr{{1, 0x80, 0xc2, 0, 0, 1}} }},

	{"port.name", func(c *bridge.Config) { c.Ports[0].Name = "" }},
	{"name", func(c *bridge.Config) { c.Ports[0].Name = "absent[" }},
	{"name", func(c *bridge.Config) {
		c.Ports = append(c.Ports, c.Ports[0])
		c.Ports[1].Isolated = true
	}},
	{"router", func(c *bridge.Config) { c.Ports[0].Router = 3 }},
	{"max_groups", func(c *bridge.Config) { c.Ports[0].MaxGroups = -1 }},
	{"storm_limit", func(c *bridge.Config) { c.Ports[0].StormLimit = -1 }},
	{"vlan", func(c *bridge.Config) { c.Ports[0].VLAN = 4095 }},
	{"tagged", func(c *bridge.Config) { c.Ports[0].Tagged = []uint16{5000} }},
	{"tagged", func(c *bridge.Config) { c.Ports[0].Tagged = []uint16{0} }},
	{"tagged", func(c *bridge.Config) {
		c.Ports[0].VLAN = 10
		c.Ports[0].Tagged = []uint16{10}
	}},
	{"allow", func(c *bridge.Config) { c.Ports[0].Allow = []netip.Prefix{{}} }},
	{"deny", func(c *bridge.Config) { c.Ports[0].Deny = []netip.Prefix{{}} }},

	{"static.group", func(c *bridge.Config) { c.Static[0].Group = host }},
	{"static.sources", func(c *bridge.Config) { c.Static[0].Sources = []netip.Addr{host6} }},
	{"static.sources", func(c *bridge.Config) { c.Static[0].Sources = []netip.Addr{{}} }},
	{"static.vlan", func(c *bridge.Config) { c.Static[0].VLAN = 5000 }},
	{"static.ports", func(c *bridge.Config) { c.Static[0].Ports = nil }},

	{"igmp.version", func(c *bridge.Config) { c.Snoop.IGMP = snoop.Protocol{Snooping: true} }},
	{"igmp.version", func(c *bridge.Config) {
		c.Snoop = snoop.Config{VLANs: []snoop.VLAN{{ID: 10, IGMP: snoop.Override{Snooping: new(true)}}}}
	}},
	{"mld.version", func(c *bridge.Config) { c.Snoop.MLD.Version = igmp.V1 }},
	{"igmp.ignore_v2", func(c *bridge.Config) {
		c.Snoop.IGMP.Version = igmp.V2
		c.Snoop.IGMP.IgnoreV2 = true
	}},
	{"igmp.robustness", func(c *bridge.Config) { c.Snoop.IGMP.Robustness = 0 }},
	{"igmp.query_interval", func(c *bridge.Config) { c.Snoop.IGMP.QueryInterval = 125 }},
	{"mld.query_response_interval", func(c *bridge.Config) { c.Snoop.MLD.QueryResponseInterval = -time.Second }},
	{"igmp.last_member_interval", func(c *bridge.Config) { c.Snoop.IGMP.LastMemberInterval = 0 }},
	{"igmp.report_subnets", func(c *bridge.Config) { c.Snoop.IGMP.ReportSubnets = []netip.Prefix{{}} }},
	{"igmp.querier_address", func(c *bridge.Config) { c.Snoop.IGMP.Address = host6 }},
	{"mld.querier_address", func(c *bridge.Config) { c.Snoop.MLD.Address = host6 }},
	{"limits", func(c *bridge.Config) { c.Snoop.Limits = snoop.Limits{} }},
	{"vlan.id", func(c *bridge.Config) { c.Snoop.VLANs = []snoop.VLAN{{ID: 5000}} }},
	{"vlan.querier_address", func(c *bridge.Config) { c.Snoop.VLANs = []snoop.VLAN{{IGMP: snoop.Override{Address: group}}} }},
	{"vlan.mld.querier_address", func(c *bridge.Config) { c.Snoop.VLANs = []snoop.VLAN{{MLD: snoop.Override{Address: host}}} }},
	{"ssm_map.groups", func(c *bridge.Config) { c.Snoop.SSMMaps = []snoop.SSMMap{{Sources: []netip.Addr{host}}} }},
	{"ssm_map.sources", func(c *bridge.Config) { c.Snoop.SSMMaps = []snoop.SSMMap{{Groups: groups}} }},
	{"ssm_map.sources", func(c *bridge.Config) {
		c.Snoop.SSMMaps = []snoop.SSMMap{{Groups: groups, Sources: []netip.Addr{host6}}}
	}},
}

// refusesBadSettings tries each of badSettings on a function that takes a config.
func refusesBadSettings(t *testing.T, take func(bridge.Config) error) {
	t.Helper()
	for _, bad := range badSettings {
		cfg := validConfig()
		bad.change(&cfg)

		err := take(cfg)
		if got, _ := errors.AsType[bridge.SettingError](err); got.Key != bad.key {
			t.Errorf("got %v, want a SettingError for %s", err, bad.key)
		}
	}
}

func TestValidateRefusesWhatCannotWork(t *testing.T) {
	refusesBadSettings(t, bridge.Config.Validate)
}

// The config file refuses these, but a program may count on them.
func TestValidateAcceptsWhatWorks(t *testing.T) {
	for name, change := range map[string]func(*bridge.Config){
		"the zero config":                 func(c *bridge.Config) { *c = bridge.Config{} },
		"no MLD settings":                 func(c *bridge.Config) { c.Snoop.MLD = snoop.Protocol{} },
		"a short query interval alone":    func(c *bridge.Config) { c.Snoop.IGMP.QueryInterval = 200 * time.Millisecond },
		"the same port twice":             func(c *bridge.Config) { c.Ports = append(c.Ports, c.Ports[0]) },
		"a static group for a later port": func(c *bridge.Config) { c.Static[0].Ports = []string{"absent1"} },
	} {
		cfg := validConfig()
		change(&cfg)

		if err := cfg.Validate(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// inOwnNamespace runs the test again in a new process and network namespace. It reports whether this is that process.
func inOwnNamespace(t *testing.T) bool {
	const marker = "SNOOPD_TEST_NAMESPACE"
	if os.Getenv(marker) != "" {
		return true
	}
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("a network namespace needs root")
	}

	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run", "^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), marker+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return false
}

func mustStart(t *testing.T, cfg bridge.Config) *bridge.Switch {
	t.Helper()
	sw, err := bridge.Start(cfg)
	if err != nil {
		t.Fatal(err)
	}

	t.Cleanup(func() {
		if err := sw.Close(); err != nil {
			t.Error(err)
		}
	})
	return sw
}

func TestStartAndReloadValidate(t *testing.T) {
	if !inOwnNamespace(t) {
		return
	}

	refusesBadSettings(t, func(cfg bridge.Config) error {
		_, err := bridge.Start(cfg)
		return err
	})
	refusesBadSettings(t, mustStart(t, validConfig()).Reload)
}

func TestUnsetSnoopConfigIsWarnedOf(t *testing.T) {
	if !inOwnNamespace(t) {
		return
	}

	unset := validConfig()
	unset.Snoop = snoop.Config{}
	turnedOff := validConfig()
	turnedOff.Snoop.IGMP.Snooping = false
	turnedOff.Snoop.MLD.Snooping = false

	sw := mustStart(t, unset)
	expectWarning := func(want bool) {
		t.Helper()
		status, err := sw.Status()
		if err != nil {
			t.Fatal(err)
		}

		isIt := func(w string) bool { return strings.Contains(w, "Config.Snoop is not set") }
		if slices.ContainsFunc(status.Warnings, isIt) != want {
			t.Errorf("want the warning: %v; got %q", want, status.Warnings)
		}
	}
	expectWarning(true)

	if err := sw.Reload(turnedOff); err != nil {
		t.Fatal(err)
	}
	expectWarning(false)

	if err := sw.Reload(unset); err != nil {
		t.Fatal(err)
	}
	expectWarning(true)
}
