// Command bench measures snoopd beside the Linux bridge and Open vSwitch. See docs/performance.md.
package main

import (
	"cmp"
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
	chart := flag.String("chart", "", "draw the ratios against the number of members into this SVG `file`")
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
		b.forwarding, b.losslessRate, b.churn, b.tcp, b.latency, b.joinDelay, b.leaveDelay, b.recordRate,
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

// compare runs the two in turn, each going first half of the time. It keeps the half
// of the pairs whose ratios are in the middle, and divides the one's mean by the other's.
func compare(pairs int, ours, peer func() float64) (r Ratio) {
	type pair struct{ ours, theirs float64 }
	runs := make([]pair, pairs)
	for i := range runs {
		if i%2 == 0 {
			runs[i].ours, runs[i].theirs = ours(), peer()
		} else {
			runs[i].theirs, runs[i].ours = peer(), ours()
		}
	}
	ratio := func(p pair) float64 { return p.ours / p.theirs }
	slices.SortFunc(runs, func(a, b pair) int { return cmp.Compare(ratio(a), ratio(b)) })
	runs = runs[pairs/4 : pairs-pairs/4]
	for _, p := range runs {
		r.Ours += p.ours / float64(len(runs))
		r.Theirs += p.theirs / float64(len(runs))
	}
	r.Ratio, r.Low, r.High = r.Ours/r.Theirs, ratio(runs[0]), ratio(runs[len(runs)-1])
	return r
}

func median(samples []float64) float64 { return percentile(samples, 50) }

func percentile(samples []float64, percent float64) float64 {
	return slices.Sorted(slices.Values(samples))[int(float64(len(samples))*percent/100)]
}
