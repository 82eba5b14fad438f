package config

import (
	"strings"
	"testing"
)

// flagsOf takes pairs such as "bridge=br0", and ports.
func flagsOf(line string) Flags {
	f := Flags{Values: map[string]string{}}
	for _, word := range strings.Fields(line) {
		switch key, value, isFlag := strings.Cut(word, "="); {
		case key == "router-port":
			f.RouterPorts = append(f.RouterPorts, value)
		case isFlag:
			f.Values[key] = value
		default:
			f.Ports = append(f.Ports, word)
		}
	}
	return f
}

func TestNamePicksTheSocketAndStateDirectory(t *testing.T) {
	const shipped = "socket = '/run/snoopd/snoopd.sock'\nstate_dir = '/run/snoopd'\n"
	const unnamed = DefaultSocket + " " + DefaultStateDir
	home := func(name string) string { return NamedDir + "/" + name + "/snoopd.sock " + NamedDir + "/" + name }
	for _, c := range []struct{ file, flags, want string }{
		{"", "", unnamed},
		{shipped, "name=lab", home("lab")},
		{shipped, "bridge=br0", home("br0")},
		{"", "bridge=br0 name=lab", home("lab")},
		{"bridge = 'br0'", "", home("br0")},
		{shipped + "bridge = 'br0'", "", unnamed},
		{"", "bridge=br0 socket=/s", "/s " + DefaultStateDir},
		{"", "name=lab socket=/s state-dir=/d", "/s /d"},
	} {
		s, err := parse("f", []byte(c.file), flagsOf(c.flags))
		if got := s.Socket + " " + s.Switch.StateDir; err != nil || got != c.want {
			t.Errorf("%q with %s: %s, %v", c.file, c.flags, got, err)
		}
	}
}

func TestRefusedSettingsSayWhatToUse(t *testing.T) {
	const port = "[[port]]\nname = 'eth*'\n"
	for _, c := range []struct{ file, flags, want string }{
		{port + "vlan = 10", "bridge=br0 router-port=eth1", "line 3: port.vlan: with --bridge"},
		{port + "tagged = ['10-20']", "bridge=br0", "`bridge vlan add dev eth* vid 10`"},
		{port + "isolated = true", "bridge=br0", "isolated on`"},
		{port + "learning = false", "bridge=br0", "learning off`"},
		{port + "storm_limit = 5", "bridge=br0", "pkts_rate 5 "},
		{"forward_lldp = true", "bridge=br0", "group_fwd_mask 0x4000`"},
		{"forward_eapol = true", "bridge=br0", "group_fwd_mask 0x8`"},
		{"forward_link_local = ['01:80:c2:00:00:02']", "bridge=br0", "bridge_slave group_fwd_mask 0x4`"},
		{"bridge = 'br0'", "local=lan0", "--local: with --bridge"},
		{"local_mac = '02:00:00:00:00:01'", "bridge=br0", "`ip link set br0 address"},
		{"", "bridge=br0 datapath=packet", "mcast_snooping 1"},
		{"", "bridge=br0 eth1", "`ip link set eth1 master br0`"},
		{"", "bridge=br[", "pattern"},
		{"", "bridge-mode=prune eth1", "name one with --bridge"},
		{"bridge_mode = 'flood'", "", "auto, forward, prune"},
		{"", "name=../x", "cannot be the name of a switch"},
		{port + "tagged = ['20-10']", "", "rising range"},
		{port + "tagged = ['1-4095']", "", "from 1 to 4094"},
		{port + "vlan = 15\ntagged = ['10-20']", "", "also the port's untagged"},
		{"forward_link_local = ['01:80:c2:00:00:01']", "", "pause frames"},
		{"forward_link_local = ['01:80:c2:00:00:10']", "", "not a link-local address"},
	} {
		if _, err := parse("f", []byte(c.file), flagsOf(c.flags)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q with %s: got %v, want %s", c.file, c.flags, err, c.want)
		}
	}
}
