package snoop_test

import (
	"flag"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"snoopd/snoop/internal/sim"
)

var (
	firstSeed = flag.Uint64("sim.first", 0, "the seed of the first network")
	networks  = flag.Uint64("sim.networks", 3200, "how many networks to draw")
	lans      = flag.Uint64("sim.lans", 600, "on how many drawn LANs to start snoopd")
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

func TestDrawnLANs(t *testing.T) {
	failed := 0
	for seed := *firstSeed; seed < *firstSeed+*lans; seed++ {
		for harm, trace := range sim.Harms(seed, false) {
			if failed++; failed > traces {
				trace, _, _ = strings.Cut(trace, "\n")
			}
			t.Errorf("-sim.first %d -sim.lans 1: %s: %s", seed, harm, trace)
		}
	}
}

func TestJudgeOfLANsSeesEachHarm(t *testing.T) {
	seen := map[sim.Harm]int{}
	for seed := range uint64(40) {
		for harm := range sim.Harms(seed, true) {
			seen[harm]++
		}
	}

	if seen[sim.DrawsStream] == 0 || seen[sim.ChangesQuerier] == 0 || seen[sim.CutsStream] == 0 {
		t.Errorf("a careless snoopd did only this: %v", seen)
	}
}
