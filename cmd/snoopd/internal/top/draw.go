package top

import (
	"fmt"
	"slices"
	"strings"

	"snoopd/cmd/snoopd/internal/render"
)

const (
	markIn  = "<"
	markOut = "#"
	markNot = "."
	// Where port names do not fit across, this many of their last letters run downwards.
	uprightName = 6
	rateColumns = len("  PKT/S  BIT/S")
)

// View is the part of a picture that a terminal shows.
type View struct {
	Width, Height int // 0 for no limit
	Row, Column   int // scrolled past
	Colour        bool
}

// column is one of the text columns left of the ports.
type column struct {
	title string
	cell  func(Row) string
	width int
}

func fit(s string, width int) string {
	if r := []rune(s); len(r) > width {
		return "~" + string(r[len(r)-width+1:]) // addresses and names differ at their ends
	}
	return fmt.Sprintf("%-*s", width, s)
}

// columns sizes the text columns, squeezing the widest until reserve is left over.
func (v *View) columns(rows []Row, reserve int) (columns []column, width int) {
	columns = []column{
		{title: "GROUP", cell: func(r Row) string { return r.Group.String() }},
		{title: "SOURCE", cell: func(r Row) string { return r.Source.String() }},
		{title: "IN", cell: func(r Row) string { return render.Safe(r.Ingress) }},
	}
	if slices.ContainsFunc(rows, func(r Row) bool { return r.VLAN != 0 }) {
		columns = slices.Insert(columns, 0, column{title: "VLAN", cell: func(r Row) string { return fmt.Sprint(r.VLAN) }})
	}
	width = rateColumns
	for i := range columns {
		c := &columns[i]
		c.width = len(c.title)
		for _, r := range rows {
			c.width = max(c.width, len(c.cell(r)))
		}
		width += c.width + 1
	}
	for v.Width > 0 && width+reserve > v.Width {
		widest := &columns[0]
		for i := range columns {
			if columns[i].width > widest.width {
				widest = &columns[i]
			}
		}
		if widest.width <= len("SOURCE") {
			break
		}
		widest.width--
		width--
	}
	return columns, width
}

// portHeader picks the ports that fit in room, and returns their header lines and widths.
func (v *View) portHeader(all []string, room int) (ports, lines []string, widths []int) {
	across := ""
	for _, name := range all {
		across += " " + render.Safe(name)
		widths = append(widths, len([]rune(render.Safe(name))))
	}
	if v.Width == 0 || len(all) == 0 || len(across) <= room {
		v.Column = 0
		return all, []string{across}, widths
	}
	n := min(len(all), max(room/2, 0))
	v.Column = max(0, min(v.Column, len(all)-n))
	ports, lines = all[v.Column:][:n], make([]string, min(slices.Max(widths), uprightName))
	for _, name := range ports {
		letters := []rune(fmt.Sprintf("%*s", len(lines), render.Safe(name)))
		for i, letter := range letters[len(letters)-len(lines):] {
			lines[i] += " " + string(letter)
		}
	}
	return ports, lines, slices.Repeat([]int{1}, n)
}

// Draw returns the lines of the picture, and keeps the scroll position in range.
func (v *View) Draw(p Picture) []string {
	columns, left := v.columns(p.Streams, min(2*len(p.Ports), 20))
	ports, header, widths := v.portHeader(p.Ports, v.Width-left)
	line := func(style render.Style, s string) string {
		if r := []rune(s); v.Width > 0 && len(r) > v.Width {
			s = string(r[:v.Width])
		}
		return style.Paint(strings.TrimRight(s, " "), v.Colour)
	}
	text := func(cell func(column) string, packets, bits string) (s string) {
		for _, c := range columns {
			s += fit(cell(c), c.width) + " "
		}
		return s + fmt.Sprintf("%6s %6s ", packets, bits)
	}

	var packets, bits float64
	unwanted := 0
	for _, r := range p.Streams {
		packets, bits = packets+r.PacketsPerSecond, bits+r.BitsPerSecond
		if len(r.Ports) == 0 {
			unwanted++
		}
	}
	lines := []string{line(render.Bold, fmt.Sprintf("snoopd top   streams: %d, going nowhere: %d   in: %s pkt/s, %s bit/s",
		len(p.Streams), unwanted, render.Scaled(packets), render.Scaled(bits))), ""}
	for i, names := range header {
		titles := strings.Repeat(" ", left)
		if i == len(header)-1 {
			titles = text(func(c column) string { return c.title }, "PKT/S", "BIT/S")
		}
		lines = append(lines, line(render.Bold, titles+names))
	}

	rows := p.Streams
	if v.Height > 0 {
		n := min(len(rows), max(0, v.Height-len(lines)-2))
		v.Row = max(0, min(v.Row, len(rows)-n))
		rows = rows[v.Row:][:n]
	}
	for _, r := range rows {
		s := text(func(c column) string { return c.cell(r) }, render.Scaled(r.PacketsPerSecond), render.Scaled(r.BitsPerSecond))
		for i, port := range ports {
			mark := markNot
			if port == r.Ingress {
				mark = markIn
			} else if slices.Contains(r.Ports, port) {
				mark = markOut
			}
			s += " " + fit(strings.Repeat(" ", (widths[i]-1)/2)+mark, widths[i])
		}
		style := render.Green
		if r.PacketsPerSecond == 0 {
			style = render.Dim
		} else if len(r.Ports) == 0 {
			style = render.Yellow
		}
		lines = append(lines, line(style, s))
	}

	legend := markIn + " ingress  " + markOut + " gets it  " + markNot + " does not"
	if v.Height > 0 {
		legend += "  q quits"
	}
	if len(rows) < len(p.Streams) || len(ports) < len(p.Ports) {
		legend += fmt.Sprintf("  arrows: %d more rows, %d ports", len(p.Streams)-len(rows), len(p.Ports)-len(ports))
	}
	return append(lines, "", line(render.Dim, legend))
}
