package bpf

import (
	"testing"

	"github.com/vishvananda/netlink"
)

func TestWhichFiltersMayAccept(t *testing.T) {
	do := func(verdict netlink.TcAct) netlink.Action {
		return &netlink.GenericAction{ActionAttrs: netlink.ActionAttrs{Action: verdict}}
	}
	police := func(conform netlink.TcPolAct) netlink.Action {
		return &netlink.PoliceAction{NotExceedAction: conform, ExceedAction: netlink.TC_POLICE_SHOT}
	}
	pipe, next := do(netlink.TC_ACT_PIPE), do(netlink.TC_ACT_UNSPEC)
	for name, c := range map[string]struct {
		actions []netlink.Action
		want    bool
	}{
		"no action":           {nil, true},
		"pass":                {[]netlink.Action{do(netlink.TC_ACT_OK)}, true},
		"drop":                {[]netlink.Action{do(netlink.TC_ACT_SHOT)}, false},
		"mirror":              {[]netlink.Action{pipe}, true},
		"mirror and continue": {[]netlink.Action{pipe, next}, false},
		"police":              {[]netlink.Action{police(netlink.TC_POLICE_OK)}, true},
		"police and continue": {[]netlink.Action{police(netlink.TC_POLICE_UNSPEC)}, false},
		"an unknown one":      {[]netlink.Action{nil, next}, true},
	} {
		if got := mayAccept(&netlink.MatchAll{Actions: c.actions}); got != c.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}
