package e2e

import (
	"flag"
	"fmt"
	"testing"

	"snoopd/test/twin"
)

var (
	twinSeeds = flag.Uint64("twins", 12, "how many seeds TestTwinBridges tries")
	firstTwin = flag.Uint64("first-twin", 1, "the first of those seeds")
)

func TestTwinBridges(t *testing.T) {
	t.Parallel()
	for seed := *firstTwin; seed < *firstTwin+*twinSeeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := newRig(t, "prune")
			scenario := twin.Draw(seed, false)
			t.Log(scenario)
			t.Logf("%d copies were spared", twin.Run(r.Lab, scenario))
		})
	}
}
