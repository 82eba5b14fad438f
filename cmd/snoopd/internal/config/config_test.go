package config

import (
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"snoopd/snoop"
)

func mustParse(t *testing.T, text string, flags Flags) Settings {
	t.Helper()
	s, err := parse("f", []byte(text), flags)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func reference(t testing.TB, examples bool) string {
	text, err := os.ReadFile("../../../../packaging/snoopd.toml")
	if err != nil {
		t.Fatal(err)
	}
	if examples {
		return strings.ReplaceAll(string(text), "\n#> ", "\n")
	}
	return string(text)
}

func TestReferenceFile(t *testing.T) {
	if got, want := mustParse(t, reference(t, false), Flags{}), mustParse(t, "", Flags{}); !reflect.DeepEqual(got, want) {
		t.Errorf("the reference file does not show the defaults:\n%+v\n%+v", got, want)
	}
	sw := mustParse(t, reference(t, true), Flags{}).Switch
	port, _ := sw.Port("lab-7")
	if port.VLAN != 10 || len(sw.Ports[0].Deny) != 1 || len(sw.Static) != 1 || len(sw.Snoop.SSMMaps) != 1 ||
		*sw.Snoop.VLANs[0].MLD.Querier {
		t.Errorf("the examples gave %+v", sw)
	}
	for _, family := range []snoop.Family{snoop.IGMP, snoop.MLD} {
		for key := range (&builder{}).protocolKeys(family) {
			if !strings.Contains(reference(t, true), "\n"+key+" = ") {
				t.Errorf("the reference file lacks %s", key)
			}
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	clean := "# café\n" + reference(t, true)
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(clean)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	want := mustParse(t, clean, Flags{})
	for name, text := range map[string]string{
		"byte-order mark":    "\ufeff" + clean,
		"CRLF":               strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE":           encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE, unmarked": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"Latin-1":            encode(charmap.ISO8859_1),
		"letter case": strings.NewReplacer(`"auto"`, `"Auto"`, `"125s"`, `"125S"`, "fe80", "FE80", "= true", "= True",
			"= false", "= FALSE").Replace(clean),
	} {
		if got, err := parse("f", []byte(text), Flags{}); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestBadFiles(t *testing.T) {
	static := func(group, port string) string {
		return "[[static]]\ngroup = '" + group + "'\nports = ['" + port + "']\n"
	}
	const eth1 = "[[port]]\nname = \"eth1\"\n"
	for text, want := range map[string]string{
		"\ndatapth = \"tc\"":                    `line 2: datapth: unknown key; did you mean "datapath"?`,
		"[igmp]\nquery-interval = \"5s\"":       `line 2: igmp.query-interval: unknown key; did you mean "query_interval"?`,
		"[[ports]]":                             `line 1: ports: unknown key; did you mean "port"?`,
		"[port]\nname = \"a\"":                  "line 1: port: may be repeated, so write it as [[port]]",
		"[[port]]\nvlan = 1":                    "line 1: port: needs the key name",
		"[igmp]\nquery_interval = 125":          "line 2: igmp.query_interval: a duration needs a unit",
		"[igmp]\nquery_interval = \"125\"":      "line 2: igmp.query_interval: a duration needs a unit",
		"\n[igmp]\nquery_interval = 125s":       "line 3: query_interval = 125s: not valid TOML",
		"[igmp]\nquerier = \"maybe\"":           "line 2: igmp.querier: must be true or false",
		"querier = false":                       "line 1: querier: unknown key here; querier goes under [igmp] or under [mld]",
		"[igmp]\nhitless = true":                "hitless goes at the top of the file",
		"fast-leave = true":                     "fast_leave goes in a [[port]] table",
		"datapath = xdp # fast":                 `as in datapath = "xdp"`,
		"force = true\nforce = false":           "line 2: force: is set twice",
		"[igmp]\n[igmp]":                        "line 2: igmp: is set twice",
		"[mld]\nversion = 3":                    "line 2: mld.version: 3 is out of range",
		"[mld]\nquerier_address = \"fd00::1\"":  "line 2: mld.querier_address: fd00::1 is not a link-local",
		"[igmp]\nversion = 2\nignore_v2 = true": "line 3: igmp.ignore_v2: would ignore",
		"datapath = \"packet\"\nhitless = true": "line 2: hitless: needs the xdp or tc datapath",
		"[metrics]\nlisten = \"9469\"":          "line 2: metrics.listen:",
		"\x7fELF\x02\x01\x01\x00":               "not a text file",

		"[igmp]\nquery_interval = \"2s\"\nquery_response_interval = \"3s\"": "line 3: igmp.query_response_interval: 3s is longer",

		eth1 + "vlan = 4095":                  "line 3: port.vlan: 4095 is out of range",
		eth1 + "tagged = [\n10,\n0]":          "line 5: port.tagged: 0 is out of range",
		eth1 + "vlan = 10\ntagged = [10]":     "line 4: port.tagged: VLAN 10 is also",
		eth1 + "router = \"sometimes\"":       `line 3: port.router: "sometimes" is not one of auto, always, never`,
		eth1 + "deny = [\"10.0.0.0/8\"]":      "line 3: port.deny: 10.0.0.0/8 holds no multicast group",
		eth1 + eth1:                           "line 4: port.name: eth1 has two",
		eth1 + "vlan = 10\n[[vlan]]\nid = 20": "line 5: vlan.id: no port is in VLAN 20",

		eth1 + static("10.0.0.1", "eth1"):  "line 4: static.group: 10.0.0.1 is not a multicast group",
		eth1 + static("239.1.1.1", "eth2"): "line 5: static.ports: eth2 is not a port",

		eth1 + "vlan = 10\n" + static("239.1.1.1", "eth1") + "vlan = 20": "line 7: static.vlan: port eth1 is not in VLAN 20",

		"[[ssm_map]]\ngroups = '232.0.0.0/8'\nsources = ['fd00::1']": "line 3: ssm_map.sources: fd00::1 is not of the same IP version",
	} {
		if _, err := parse("f", []byte(text), Flags{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
	if _, err := Load("/dev/zero", Flags{}); err == nil || !strings.Contains(err.Error(), "over 4 MiB") {
		t.Errorf("an endless file: %v", err)
	}
}

func TestWhatIsUnambiguousIsAccepted(t *testing.T) {
	want := mustParse(t, "hitless = true\n[igmp]\nquerier = false\nversion = 2\n[[port]]\nname = 'a'\nvlan = 10\ntagged = [20]\n"+
		"deny = ['239.1.1.1']", Flags{})
	for _, text := range []string{
		"hitless=yes\n[igmp]\nquerier = Off # for now\nversion = 'v2'\n" +
			"[[port]]\nname = 'a'\nvlan = '010'\ntagged = 20\ndeny = '239.1.1.1'",
		"hitless = 'yes'\nigmp = {querier = no, version = 'IGMPv2'}\n" +
			"port = [{name = 'a', vlan = 10, tagged = '20', deny = '239.1.1.1'}]",
	} {
		if got := mustParse(t, text, Flags{}); !reflect.DeepEqual(got, want) {
			t.Errorf("%s gave %+v", text, got)
		}
	}
	if got := mustParse(t, "", Flags{Values: map[string]string{"igmp-version": "v2"}}); got.Switch.Snoop.IGMP.Version != 2 {
		t.Errorf("--igmp-version v2 gave %+v", got)
	}
}

func TestFlagsOverrideTheFile(t *testing.T) {
	const file = "datapath = \"xdp\"\n[igmp]\nrobustness = 5\nquery_interval = \"60s\"\n[[port]]\nname = \"veth*\"\nmax_groups = 7"
	sw := mustParse(t, file, Flags{
		Ports: []string{"eth1"}, RouterPorts: []string{"veth1"}, FastLeave: []string{"*"},
		Values: map[string]string{"datapath": "tc", "query-interval": "1.5s", "querier": "false"},
	}).Switch
	igmp := sw.Snoop.IGMP
	if sw.Datapath != "tc" || igmp.Robustness != 5 || igmp.QueryResponseInterval != 700*time.Millisecond ||
		igmp.Querier || sw.Snoop.MLD.Querier || sw.Snoop.MLD.QueryInterval != 1500*time.Millisecond {
		t.Errorf("got %+v", sw)
	}
	for _, want := range []snoop.PortConfig{
		{Name: "veth1", Router: snoop.RouterAlways, FastLeave: true, MaxGroups: 7}, {Name: "veth2", FastLeave: true, MaxGroups: 7},
		{Name: "eth1", FastLeave: true},
	} {
		if got, ok := sw.Port(want.Name); !ok || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add([]byte(reference(f, true)))
	f.Add([]byte("port = [{name = 'a', tagged = [1, 0x2]}]\nigmp.version = 2\n[[static]]\ngroup='ff15::1'\nports=['a']"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if _, err := parse("the-file", text, Flags{}); err != nil && !strings.Contains(err.Error(), "the-file") &&
			!strings.Contains(err.Error(), "ports were given") {
			t.Fatalf("an error that does not say where: %v", err)
		}
	})
}
