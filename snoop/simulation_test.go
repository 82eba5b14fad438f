package snoop_test

import (
	"flag"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"snoopd/snoop/internal/sim"
)

var (
	firstSeed = flag.Uint64("sim.first", 0, "the seed of the first network")
	networks  = flag.Uint64("sim.networks", 3200, "how many networks to draw")
)

const traces = 1 // printed in full

func TestDrawnNetworks(t *testing.T) {
	const workers = 4
	outcomes := make([]sim.Outcome, *networks)
	var wg sync.WaitGroup
	for w := range uint64(workers) {
		wg.Go(func() {
			for i := w; i < *networks; i += workers {
				outcomes[i] = sim.Trial(*firstSeed + i)
			}
		})
	}
	wg.Wait()

	var longest time.Duration
	failed, warned, limits := 0, 0, map[string]int{}
	for i, out := range outcomes {
		longest = max(longest, out.Longest)
		if out.Warned {
			warned++
		}
		for _, name := range slices.Compact(slices.Sorted(slices.Values(out.Limits))) {
			limits[name]++
		}
		if out.Err == nil {
			continue
		}
		failed++
		if failed <= traces {
			t.Errorf("-sim.first %d -sim.networks 1 (%s): %v", *firstSeed+uint64(i), out.Disturbance, out.Err)
		} else {
			t.Errorf("-sim.first %d (%s): %.130q", *firstSeed+uint64(i), out.Disturbance, out.Err)
		}
	}
	t.Logf("%d networks: %d failed, %d lost a stream under a warning; the longest other gap was %v", *networks, failed,
		warned, longest)
	for _, name := range slices.Sorted(maps.Keys(limits)) {
		t.Logf("%d met the limit %q", limits[name], name)
	}
}
