package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"snoopd/test/lab"
	"snoopd/test/walk"
)

const (
	stepsInAWalk = 14
	walksAtOnce  = 10 // a walk is mostly waiting
)

var everywhere = slices.Concat(lab.Datapaths, lab.BridgeModes)

// takeWalks takes a walk for each seed from the first, on the datapaths in turn. It returns how many failed.
func takeWalks(binary string, datapaths []string, first uint64, count int) int {
	var failures atomic.Int32
	var walks sync.WaitGroup
	room := make(chan struct{}, walksAtOnce)

	for seed := first; seed < first+uint64(count); seed++ {
		datapath := datapaths[seed%uint64(len(datapaths))]
		steps := walk.Draw(seed, slices.Contains(lab.BridgeModes, datapath), stepsInAWalk)

		room <- struct{}{}
		walks.Go(func() {
			if !takeWalk(binary, datapath, steps) {
				failures.Add(1)
			}
			<-room
		})
	}

	walks.Wait()
	return int(failures.Load())
}

// takeWalk prints a failure, with the command that replays it.
func takeWalk(binary, datapath string, steps []walk.Step) (passed bool) {
	var taken int
	var l *lab.Lab
	l = lab.New(binary, datapath, func(err error) {
		fmt.Fprintf(os.Stderr, "%v\n%sreplay with: scripts/soak -datapath %s -steps '%s'\n\n",
			err, l.Logs(), datapath, walk.Format(steps[:max(taken, 1)]))
		runtime.Goexit()
	})
	defer l.Close()

	var run sync.WaitGroup
	run.Go(func() {
		walk.Run(l, steps, func(n int) { taken = n })
		passed = true
	})
	run.Wait()
	return passed
}
