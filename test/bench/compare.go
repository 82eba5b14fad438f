package main

import (
	"cmp"
	"slices"
	"time"
)

// The machine's speed wanders, so two switches are compared in turns that are as short as they allow.
const (
	// shortTurn suits a switch that does all its work on the sender's core, before the send call returns.
	shortTurn = time.Millisecond
	// longTurn suits one that works on another core, behind a queue that takes time to fill.
	longTurn = 100 * time.Millisecond
)

// pair is the rates of two switches, in one turn each.
type pair struct{ ours, theirs float64 }

func (p pair) ratio() float64 { return p.ours / p.theirs }

// compare gives the two switches so many turns each, and returns the median of the pairs' ratios.
// The rates beside it are the means of the half of the pairs whose ratios are in the middle.
func compare(turns int, ours, peer func() float64) Ratio {
	// Each turn follows one of the other switch, so neither finds the CPU's caches warmer.
	pairs := make([]pair, turns)
	for i := range pairs {
		pairs[i].ours = ours()
		pairs[i].theirs = peer()
	}
	slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.ratio(), b.ratio()) })

	middle := pairs[turns/4 : turns-turns/4]
	r := Ratio{
		Ratio: pairs[turns/2].ratio(),
		Low:   middle[0].ratio(),
		High:  middle[len(middle)-1].ratio(),
	}
	for _, p := range middle {
		r.Ours += p.ours / float64(len(middle))
		r.Theirs += p.theirs / float64(len(middle))
	}
	return r
}

func median(samples []float64) float64 { return percentile(samples, 50) }

func percentile(samples []float64, percent float64) float64 {
	return slices.Sorted(slices.Values(samples))[int(float64(len(samples))*percent/100)]
}
