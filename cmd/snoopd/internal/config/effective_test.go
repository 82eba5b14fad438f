package config

import (
	"encoding/json"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"snoopd/bridge"
	"snoopd/snoop"
)

func TestEveryKeyIsAmongTheEffectiveSettings(t *testing.T) {
	shipped, err := os.ReadFile("../../../../packaging/snoopd.toml")
	if err != nil {
		t.Fatal(err)
	}
	settings, err := parse("file", []byte(strings.ReplaceAll(string(shipped), "\n#> ", "\n")), Flags{})
	if err != nil {
		t.Fatal(err)
	}
	text, err := json.Marshal(settings.Effective())
	if err != nil {
		t.Fatal(err)
	}

	type table = map[string]json.RawMessage
	var top table
	var tables struct {
		IGMP, MLD table
		Port      []table
	}
	if err := errors.Join(json.Unmarshal(text, &top), json.Unmarshal(text, &tables)); err != nil {
		t.Fatal(err)
	}

	b := newBuilder()
	got := []table{top, tables.IGMP, tables.MLD, tables.Port[0]}
	for i, want := range []keys{b.topKeys(), b.protocolKeys(snoop.IGMP), b.protocolKeys(snoop.MLD), portKeys(&bridge.PortConfig{})} {
		if have, want := slices.Sorted(maps.Keys(got[i])), slices.Sorted(maps.Keys(want)); !slices.Equal(have, want) {
			t.Errorf("got %v, want %v", have, want)
		}
	}

	for _, part := range []string{
		`"query_interval":"125s"`, `"querier_address":"10.0.10.2"`, `"deny":["239.1.1.2/32"]`, `"name":"lab-*","uplink":null`,
		`"mld":{"snooping":true,"querier":false`, `"groups":"232.1.0.0/16"`,
	} {
		if !strings.Contains(string(text), part) {
			t.Errorf("%s is not in %s", part, text)
		}
	}
}
