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

// Ratio compares snoopd with a peer. Rates are medians; the ratio is the median of the pairs'.
type Ratio struct {
	Name     string  `json:"name"`
	Unit     string  `json:"unit"`
	Peer     string  `json:"peer"`
	Ours     float64 `json:"snoopd"`
	Theirs   float64 `json:"peer_rate"`
	NoSwitch float64 `json:"no_switch"`
	Median   float64 `json:"ratio"`
	Low      float64 `json:"ratio_min"`
	High     float64 `json:"ratio_max"`
	Target   float64 `json:"target"` // 0 for none
	Met      bool    `json:"met"`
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
		return fmt.Sprintf("%s %g", relation, target)
	}
	return fmt.Sprintf("%s %g MISSED", relation, target)
}

func rate(v float64, unit string) string {
	switch {
	case v == 0:
		return "-"
	case unit == "bit/s":
		return fmt.Sprintf("%.2f Gb/s", v/1e9)
	}
	return fmt.Sprintf("%.3f Mf/s", v/1e6)
}

func (r *Results) add(row Ratio) {
	const format = "%-36s %11s %11s %-6s %11s %6s %-11s %s\n"
	if len(r.Ratios) == 0 {
		fmt.Printf("\n"+format, "members x frame, sender", "snoopd", "peer", "", "no switch", "ratio", "range", "target")
	}
	row.Met = row.Median >= row.Target
	r.Ratios = append(r.Ratios, row)
	fmt.Printf(format, row.Name, rate(row.Ours, row.Unit), rate(row.Theirs, row.Unit), row.Peer, rate(row.NoSwitch, row.Unit),
		fmt.Sprintf("%.2f", row.Median), fmt.Sprintf("%.2f-%.2f", row.Low, row.High), verdict("at least", row.Target, row.Met))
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
	fmt.Printf("%-66s %10.2f %-10s %s\n", f.Name, f.Value, f.Unit, verdict(relation, f.Target, f.Met))
}

// drawChart draws each ratio as a bar, with the range of its pairs.
func drawChart(ratios []Ratio) []byte {
	const left, width, step, top = 270.0, 440.0, 20, 44
	most := 2.0
	for _, r := range ratios {
		most = max(most, r.Median+0.5)
	}
	x := func(ratio float64) float64 { return left + width*min(ratio, most)/most }
	height := top + step*len(ratios) + 28
	svg := fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="%d" font-family="sans-serif" font-size="12">
<rect width="100%%" height="100%%" fill="white"/>
<text x="10" y="22" font-weight="bold">snoopd's rate over its peer's, on veths:
Open vSwitch for packet, else the Linux bridge</text>
`, height)
	colours := map[string]string{"xd": "#4477aa", "tc": "#66a866", "fo": "#44aaaa", "pr": "#aa77aa", "pa": "#ccaa44"}
	for i, r := range ratios {
		y, colour := top+step*i, colours[r.Name[:2]]
		svg = fmt.Appendf(svg, `<text x="10" y="%d">%s</text><rect x="%g" y="%d" width="%.1f" height="14" fill="%s"/>`,
			y+11, r.Name, left, y, x(r.Median)-left, colour)
		svg = fmt.Appendf(svg, `<path d="M%.1f %dH%.1f" stroke="black"/><text x="%.1f" y="%d">%.2f</text>`+"\n",
			x(r.Low), y+7, x(r.High), max(x(r.High), x(1))+6, y+11, r.Median)
	}
	return fmt.Appendf(svg, `<path d="M%.1f %dV%d" stroke="#aa3333" stroke-dasharray="4"/>
<text x="%.1f" y="%d" text-anchor="middle">the peer</text>
</svg>
`, x(1), top-6, height-24, x(1), height-10)
}
