package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// drawChart draws the ratio to the Linux bridge against the number of members.
func drawChart(ratios []Ratio) []byte {
	const left, right, top, bottom, least, mostMembers = 50.0, 600.0, 44.0, 340.0, 0.75, 128
	most := 2.0
	var lines []string
	points := map[string][]Ratio{}
	for _, r := range ratios {
		if r.line == "" {
			continue
		}
		if !slices.Contains(lines, r.line) {
			lines = append(lines, r.line)
		}
		points[r.line], most = append(points[r.line], r), max(most, r.Ratio)
	}
	x := func(members int) float64 {
		return left + (right-left)*math.Log2(float64(members))/math.Log2(mostMembers)
	}
	y := func(ratio float64) float64 { return bottom - (bottom-top)*(ratio-least)/(most-least) }

	var svg strings.Builder
	svg.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="760" height="390" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="10" y="22" font-weight="bold">snoopd's rate over the Linux bridge's, for 60-byte frames on veths</text>
<text x="325" y="380" text-anchor="middle">members</text>
`)
	for ratio := least; ratio <= most; ratio += 0.25 {
		colour := map[bool]string{true: "black", false: "#dddddd"}[ratio == 1]
		fmt.Fprintf(&svg, `<path d="M%g %.1fH%g" stroke="%s"/><text x="10" y="%.1f">%.2f</text>`+"\n",
			left, y(ratio), right, colour, y(ratio)+4, ratio)
	}
	for members := 1; members <= mostMembers; members *= 2 {
		fmt.Fprintf(&svg, `<text x="%.1f" y="360" text-anchor="middle">%d</text>`+"\n", x(members), members)
	}
	colours := []string{"#004488", "#6699cc", "#117733", "#88bb55", "#bb5566"}
	for i, line := range lines {
		colour, path := colours[i%len(colours)], ""
		for _, r := range points[line] {
			path += fmt.Sprintf("%.1f,%.1f ", x(r.members), y(r.Ratio))
			fmt.Fprintf(&svg, `<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x(r.members), y(r.Ratio), colour)
		}
		fmt.Fprintf(&svg, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", path, colour)
		fmt.Fprintf(&svg, `<text x="%g" y="%g" fill="%s" font-weight="bold">%s</text>`+"\n",
			right+20, top+20*float64(i+1), colour, line)
	}
	return []byte(svg.String() + "</svg>\n")
}
