package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// Results is the benchmark's JSON.
type Results struct {
	Machine string   `json:"machine"`
	Ratios  []Ratio  `json:"ratios"`
	Figures []Figure `json:"figures"`
}

// Ratio compares snoopd with a peer.
type Ratio struct {
	Name   string  `json:"name"`
	Unit   string  `json:"unit"`
	Peer   string  `json:"peer"`
	Ours   float64 `json:"snoopd"`
	Theirs float64 `json:"peer_rate"`
	Ratio  float64 `json:"ratio"`
	Low    float64 `json:"ratio_low"`
	High   float64 `json:"ratio_high"`
	Target float64 `json:"target"` // 0 for none
	Met    bool    `json:"met"`

	line    string // of the chart, if it is on one
	members int
}

// Figure is a single measurement.
type Figure struct {
	Name   string  `json:"name"`
	Value  float64 `json:"value"`
	Unit   string  `json:"unit"`
	Target float64 `json:"target"` // 0 for none
	Met    bool    `json:"met"`
}

func describeMachine() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // cannot fail
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpuinfo), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	release := unix.ByteSliceToString(system.Release[:])
	return fmt.Sprintf("%d cores of %s, Linux %s, %s", runtime.NumCPU(), model, release, runtime.Version())
}

func verdict(relation string, target float64, met bool) string {
	switch {
	case target == 0:
		return ""
	case met:
		return fmt.Sprintf("%s %.6g", relation, target)
	}
	return fmt.Sprintf("%s %.6g MISSED", relation, target)
}

func rate(v float64, unit string) string {
	if unit == "bit/s" {
		return fmt.Sprintf("%.2f Gb/s", v/1e9)
	}
	return fmt.Sprintf("%.1f kf/s", v/1e3)
}

func (r *Results) add(name, unit, peer string, target float64, row Ratio) {
	const format = "%-92s %11s %11s %-8s %6s %-11s %s\n"
	if len(r.Ratios) == 0 {
		fmt.Printf("\n"+format, "test, datapath: members x frame, sender", "snoopd", "peer", "", "ratio", "middle half", "target")
	}
	row.Name, row.Unit, row.Peer, row.Target, row.Met = name, unit, peer, target, row.Ratio >= target
	r.Ratios = append(r.Ratios, row)
	fmt.Printf(format, row.Name, rate(row.Ours, row.Unit), rate(row.Theirs, row.Unit), row.Peer,
		fmt.Sprintf("%.3f", row.Ratio), fmt.Sprintf("%.2f-%.2f", row.Low, row.High), verdict("at least", row.Target, row.Met))
}

// ratio records a comparison. With -against, the usual peer, its target and the chart do not apply.
func (b *bench) ratio(name, unit, usualPeer string, target float64, row Ratio) {
	if b.against != "" {
		row.line = ""
		b.add(name, unit, "snoopd", 0, row)
		return
	}
	b.add(name, unit, usualPeer, target, row)
}

// figure records a value that should stay under limit.
func (r *Results) figure(name string, value float64, unit string, limit float64) {
	r.addFigure(Figure{name, value, unit, limit, limit == 0 || value < limit}, "under")
}

// floor records a value that should reach least.
func (r *Results) floor(name string, value float64, unit string, least float64) {
	r.addFigure(Figure{name, value, unit, least, value >= least}, "at least")
}

func (r *Results) addFigure(f Figure, relation string) {
	if len(r.Figures) == 0 {
		fmt.Println()
	}
	r.Figures = append(r.Figures, f)
	fmt.Printf("%-78s %10.2f %-10s %s\n", f.Name, f.Value, f.Unit, verdict(relation, f.Target, f.Met))
}
