package fdb

import (
	"testing"
	"time"
)

func TestPoliceLetsTheLimitThroughEachSecond(t *testing.T) {
	table, s := New(nil), Settings{}
	s.Ports[1].StormLimit = 10
	table.SetSettings(s)
	passed := 0
	for now := time.Minute; now < time.Minute+3*time.Second; now += time.Millisecond {
		v := Verdict{Ports: AllPorts()}
		table.Police(1, now, &v)
		if v.Drop == NotDropped {
			passed++
		} else if v.Drop.Name() != "storm_limit" || !v.Ports.Empty() {
			t.Fatalf("%+v", v)
		}
	}
	if passed != 30 {
		t.Errorf("%d frames passed in three seconds", passed)
	}
}
