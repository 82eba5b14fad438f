// Command soak churns a switch on each datapath for a long time. It fails if a wanted datagram is lost or doubled,
// or if the daemon grows. With -walks it takes random walks of an admin's steps instead: see package walk.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"sync"
	"time"

	"snoopd/test/lab"
	"snoopd/test/walk"
)

func main() {
	limit := flag.Duration("time", 20*time.Minute, "how long to churn")
	seed := flag.Uint64("seed", 1, "picks the actions, or the first walk")
	walks := flag.Int("walks", 0, "take so many random walks, and do not churn")
	steps := flag.String("steps", "", "replay the walk that a failure has printed")
	datapath := flag.String("datapath", "", "walk only on this datapath or mode of --bridge")
	flag.Parse()

	dir, err := os.MkdirTemp("", "snoopd-soak")
	check := func(err error) {
		if err != nil {
			fmt.Fprintf(os.Stderr, "soak, seed %d: %v\n", *seed, err)
			_ = os.RemoveAll(dir)
			os.Exit(1) // the lab's processes and namespaces end with this one
		}
	}
	check(err)
	defer os.RemoveAll(dir)

	check(lab.Usable())
	binary, err := lab.Build(dir)
	check(err)

	datapaths := everywhere
	if *datapath != "" {
		datapaths = []string{*datapath}
	}

	switch {
	case *steps != "":
		check(replay(binary, datapaths[0], *steps))
	case *walks > 0:
		if failures := takeWalks(binary, datapaths, *seed, *walks); failures > 0 {
			check(fmt.Errorf("%d of %d walks failed", failures, *walks))
		}
		fmt.Println(*walks, "walks passed")
	default:
		churnEverywhere(binary, *seed, *limit, check)
	}
}

func replay(binary, datapath, text string) error {
	steps, err := walk.Parse(text)
	if err != nil {
		return err
	}
	if !takeWalk(binary, datapath, steps) {
		return errors.New("the walk failed")
	}
	return nil
}

func churnEverywhere(binary string, seed uint64, limit time.Duration, check func(error)) {
	var wg sync.WaitGroup
	for _, datapath := range lab.Datapaths {
		wg.Go(func() {
			s := &soak{}
			s.Lab = lab.New(binary, datapath, func(err error) {
				check(fmt.Errorf("%s: %w\nlast actions: %q\nlogs are in %s", datapath, err, s.actions[max(0, len(s.actions)-12):], s.Dir))
			})
			defer s.Close()
			fmt.Println(s.run(seed, limit))
		})
	}
	wg.Wait()
}
