// Command bench measures snoopd beside the Linux bridge and Open vSwitch. See docs/performance.md.
package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

type bench struct {
	Results
	binary   string
	only     *regexp.Regexp
	pairs    int
	duration time.Duration

	mu   sync.Mutex
	labs []*lab.Lab
	dir  string
}

func main() {
	b := &bench{Results: Results{Machine: describeMachine(), Ratios: []Ratio{}, Figures: []Figure{}}}
	only := flag.String("only", "", "run the rows whose names match this `regexp`")
	jsonFile := flag.String("json", "", "write the JSON to this `file`, not after the table")
	chart := flag.String("chart", "", "draw the ratios into this SVG `file`")
	flag.IntVar(&b.pairs, "pairs", 21, "alternating pairs of runs for each ratio")
	flag.DurationVar(&b.duration, "time", 250*time.Millisecond, "length of one run")
	flag.Parse()

	// The measuring goroutines must wait neither for each other nor for the collector.
	runtime.GOMAXPROCS(runtime.NumCPU() + 4)
	debug.SetGCPercent(-1)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM)
	go func() { b.check(fmt.Errorf("%v", <-signals)) }()

	var err error
	b.only, err = regexp.Compile(*only)
	b.check(err)
	if b.pairs < 1 || b.duration <= 0 {
		b.check(fmt.Errorf("-pairs and -time must be above zero"))
	}
	b.check(lab.Usable())
	b.dir, err = os.MkdirTemp("", "snoopd-bench")
	b.check(err)
	defer os.RemoveAll(b.dir)
	b.binary, err = lab.Build(b.dir)
	b.check(err)

	fmt.Println(b.Machine)
	for _, part := range []func(){
		b.throughput, b.tcp, b.latency, b.joinLatency, b.recordRate,
		b.fullTable, b.idle, b.growth, b.listing, b.massEndings, b.overload,
	} {
		part()
	}
	text, err := json.Marshal(b.Results)
	b.check(err)
	if *jsonFile != "" {
		b.check(os.WriteFile(*jsonFile, append(text, '\n'), 0o644))
	} else {
		fmt.Printf("\n%s\n", text)
	}
	if *chart != "" {
		b.check(os.WriteFile(*chart, drawChart(b.Ratios), 0o644))
	}
}

func (b *bench) check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		b.closeLabs()
		_ = os.RemoveAll(b.dir)
		os.Exit(1)
	}
}

func (b *bench) selected(name string) bool { return b.only.MatchString(name) }

func (b *bench) newLab(kind string) *lab.Lab {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.labs = append(b.labs, lab.New(b.binary, kind, b.check))
	return b.labs[len(b.labs)-1]
}

func (b *bench) closeLabs() {
	b.mu.Lock()
	labs := b.labs
	b.labs = nil
	b.mu.Unlock()
	if len(labs) == 0 {
		return
	}
	for _, l := range labs {
		l.Close()
	}
	runtime.GC()
	time.Sleep(500 * time.Millisecond) // the kernel takes namespaces down in the background
}

// compare runs the two in turn, each going first half of the time.
func (b *bench) compare(name, unit, peerName string, target float64, ours, peer func() float64) Ratio {
	var us, them, ratios []float64
	for i := range b.pairs {
		if i%2 == 0 {
			us, them = append(us, ours()), append(them, peer())
		} else {
			them, us = append(them, peer()), append(us, ours())
		}
		ratios = append(ratios, us[i]/them[i])
	}
	return Ratio{
		Name: name, Unit: unit, Peer: peerName, Ours: median(us), Theirs: median(them),
		Median: median(ratios), Low: slices.Min(ratios), High: slices.Max(ratios), Target: target,
	}
}

func median(samples []float64) float64 {
	s := slices.Sorted(slices.Values(samples))
	return (s[len(s)/2] + s[(len(s)-1)/2]) / 2
}
