// Command bench measures snoopd beside the Linux bridge, Open vSwitch or another snoopd. See docs/internals/performance.md.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"snoopd/test/lab"
)

type bench struct {
	Results
	binary     string // the snoopd under test
	against    string // the snoopd that is the peer of every ratio, if any
	only       *regexp.Regexp
	shortTurns int
	longTurns  int

	mu   sync.Mutex
	labs []*lab.Lab
	dir  string
}

func main() {
	b := &bench{Results: Results{Machine: describeMachine(), Ratios: []Ratio{}, Figures: []Figure{}}}
	only := flag.String("only", "", "run the rows whose names match this `regexp`")
	binary := flag.String("binary", "", "measure this `snoopd`, a file or a commit, and not the working tree's")
	against := flag.String("against", "", "make this `snoopd`, a file or a commit, the peer of every ratio")
	jsonFile := flag.String("json", "", "write the JSON to this `file`, not after the table")
	chart := flag.String("chart", "", "draw the ratios against the number of members into this SVG `file`")
	flag.IntVar(&b.shortTurns, "turns", 401, "turns of 1 ms for each switch that works on the sender's core")
	flag.IntVar(&b.longTurns, "long-turns", 21, "turns of 100 ms for each other switch, and under churn")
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
	if b.shortTurns < 1 || b.longTurns < 1 {
		b.check(errors.New("-turns and -long-turns must be above zero"))
	}
	b.check(lab.Usable())

	b.dir, err = os.MkdirTemp("", "snoopd-bench")
	b.check(err)
	defer os.RemoveAll(b.dir)
	b.binary = b.build(*binary, "binary")
	if *against != "" {
		b.against = b.build(*against, "against")
	}

	fmt.Println(b.Machine)
	for _, part := range []func(){
		b.forwarding, b.losslessRate, b.churn, b.tcp, b.latency, b.joinDelay, b.leaveDelay, b.recordRate,
		b.fullTable, b.idle, b.amongUnrelated, b.amongManyPorts, b.besideAFirewall,
		b.growth, b.listing, b.massEndings, b.overload,
	} {
		part()
	}
	b.write(*jsonFile, *chart)
}

// build returns the path of a snoopd, which is named by its file, by a commit, or by "" for the working tree.
func (b *bench) build(name, folder string) string {
	var path string
	var err error
	switch info, missing := os.Stat(name); {
	case name == "":
		path, err = lab.Build(b.dir)
	case missing == nil && !info.IsDir():
		path, err = filepath.Abs(name)
	default:
		path, err = lab.BuildCommit(filepath.Join(b.dir, folder), name)
	}
	b.check(err)
	return path
}

func (b *bench) write(jsonFile, chartFile string) {
	text, err := json.Marshal(b.Results)
	b.check(err)
	if jsonFile != "" {
		b.check(os.WriteFile(jsonFile, append(text, '\n'), 0o644))
	} else {
		fmt.Printf("\n%s\n", text)
	}

	if chartFile != "" {
		b.check(os.WriteFile(chartFile, drawChart(b.Ratios), 0o644))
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

func (b *bench) newLab(m model) *lab.Lab {
	l := lab.New(m.binary, m.kind, b.check)

	b.mu.Lock()
	defer b.mu.Unlock()
	b.labs = append(b.labs, l)
	return l
}

func (b *bench) closeLabs() {
	b.mu.Lock()
	labs := b.labs
	b.labs = nil
	b.mu.Unlock()
	if len(labs) == 0 {
		return
	}

	atOnce(labs, func(_ int, l *lab.Lab) { l.Close() })
	runtime.GC()
	time.Sleep(500 * time.Millisecond) // the kernel takes namespaces down in the background
}

// atOnce calls f for all items in parallel. Starting and ending a switch is mostly waiting.
func atOnce[T any](items []T, f func(int, T)) {
	var calls sync.WaitGroup
	for i, item := range items {
		calls.Go(func() { f(i, item) })
	}
	calls.Wait()
}
