package top

import (
	"fmt"
	"slices"
	"strings"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/render"
)

const (
	markIn   = "<"
	markOut  = "#"
	markLoss = "!"
	markNot  = "."
	// Where port names do not fit across, this many of their last letters run downwards.
	uprightName = 4
	rateColumns = len("  PKT/S  BIT/S")
	detailLines = 2
)

// Line is a line of the picture.
type Line struct {
	Text     string
	Style    render.Style
	Selected bool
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

// matrix is the ports' part of the picture.
type matrix struct {
	ports  []string
	header []string
	widths []int // of each port, with the gap before it
}

// layOut gives the ports as much of room as they need: their names across, upright with gaps, or upright without.
func (v *View) layOut(all []string, room int) matrix {
	m := matrix{ports: all, header: []string{""}}
	for _, name := range all {
		m.header[0] += " " + render.Safe(name)
		m.widths = append(m.widths, 1+len([]rune(render.Safe(name))))
	}
	if v.Width == 0 || len(all) == 0 || len(m.header[0]) <= room {
		v.column = 0
		return m
	}
	width := 2
	if len(all)*width > room && len(all) <= room {
		width = 1
	}
	n := min(len(all), max(room/width, 0))
	v.column = max(0, min(v.column, len(all)-n))
	m = matrix{ports: all[v.column:][:n], header: make([]string, min(slices.Max(m.widths)-1, uprightName))}
	for _, name := range m.ports {
		letters := []rune(fmt.Sprintf("%*s", len(m.header), render.Safe(name)))
		for i, letter := range letters[len(letters)-len(m.header):] {
			m.header[i] += fmt.Sprintf("%*c", width, letter)
		}
		m.widths = append(m.widths, width)
	}
	return m
}

func (m matrix) marks(r Row) (s string) {
	for i, port := range m.ports {
		mark := markNot
		switch {
		case port == r.Ingress:
			mark = markIn
		case slices.ContainsFunc(r.Losses, func(l bridge.Loss) bool { return l.Port == port }):
			mark = markLoss
		case slices.Contains(r.Ports, port):
			mark = markOut
		}
		s += fit(strings.Repeat(" ", m.widths[i]/2)+mark, m.widths[i])
	}
	return s
}

func (r Row) style() render.Style {
	switch {
	case r.PacketsPerSecond == 0:
		return render.Dim
	case len(r.Losses) > 0:
		return render.Red
	case len(r.Ports) == 0:
		return render.Yellow
	}
	return render.Green
}

// Draw returns the lines of the picture, and keeps the position in range.
func (v *View) Draw(p Picture) []Line {
	rows := v.Arrange(p.Streams)
	columns, left := v.columns(rows, min(len(p.Ports), v.Width*3/8))
	m := v.layOut(p.Ports, v.Width-left)
	text := func(cell func(column) string, packets, bits string) (s string) {
		for _, c := range columns {
			s += fit(cell(c), c.width) + " "
		}
		return s + fmt.Sprintf("%6s %6s ", packets, bits)
	}

	lines := []Line{{Text: summary(p.Streams), Style: render.Bold}}
	for i, names := range m.header {
		titles := strings.Repeat(" ", left)
		if i == len(m.header)-1 {
			titles = text(func(c column) string { return c.title }, "PKT/S", "BIT/S")
		}
		lines = append(lines, Line{Text: titles + names, Style: render.Bold})
	}
	footer := v.footer(rows, len(p.Ports)-len(m.ports))
	shown := rows
	if v.Height > 0 {
		n := min(len(rows), max(0, v.Height-len(lines)-len(footer)))
		v.row = max(0, min(max(v.row, v.cursor-n+1), v.cursor, len(rows)-n))
		shown = rows[v.row:][:n]
	}
	for i, r := range shown {
		s := text(func(c column) string { return c.cell(r) }, render.Scaled(r.PacketsPerSecond), render.Scaled(r.BitsPerSecond))
		lines = append(lines, Line{Text: s + m.marks(r), Style: r.style(), Selected: v.Height > 0 && v.row+i == v.cursor})
	}
	lines = append(lines, make([]Line, max(0, v.Height-len(lines)-len(footer)))...)
	lines = append(lines, footer...)
	for i := range lines {
		if letters := []rune(lines[i].Text); v.Width > 0 && len(letters) > v.Width {
			lines[i].Text = string(letters[:v.Width])
		}
		lines[i].Text = strings.TrimRight(lines[i].Text, " ")
	}
	return lines
}

func summary(streams []Row) string {
	var packets, bits float64
	unwanted := 0
	for _, r := range streams {
		packets, bits = packets+r.PacketsPerSecond, bits+r.BitsPerSecond
		if len(r.Ports) == 0 {
			unwanted++
		}
	}
	return fmt.Sprintf("snoopd top   streams: %d, going nowhere: %d   in: %s pkt/s, %s bit/s",
		len(streams), unwanted, render.Scaled(packets), render.Scaled(bits))
}

// footer has the details of the row at the cursor or, off a terminal, of every loss.
func (v *View) footer(rows []Row, hiddenPorts int) []Line {
	legend := Line{Text: markIn + " comes in  " + markOut + " gets it  " + markLoss + " loses frames  " + markNot + " does not"}
	legend.Style = render.Dim
	if v.Height == 0 {
		lines := []Line{{}}
		for _, r := range rows {
			for _, l := range r.Losses {
				text := fmt.Sprintf("%s loses %v from %v: %s", l.Port, r.Group, r.Source, l.Cause)
				lines = append(lines, Line{Text: text, Style: render.Red})
			}
		}
		return append(lines, legend)
	}
	if hiddenPorts > 0 {
		legend.Text += fmt.Sprintf("  (%d more ports)", hiddenPorts)
	}
	v.cursor = max(0, min(v.cursor, len(rows)-1))
	lines := make([]Line, detailLines)
	if len(rows) > 0 {
		letters := []rune(rows[v.cursor].detail())
		for i := 0; i < len(lines) && len(letters) > 0; i++ {
			n := min(len(letters), v.Width)
			lines[i].Text, letters = string(letters[:n]), letters[n:]
		}
	}
	return append(lines, legend, Line{Text: v.prompt(len(rows)), Style: render.Bold})
}

func (r Row) detail() string {
	text := fmt.Sprintf("%v from %v on %s", r.Group, r.Source, r.Ingress)
	for _, l := range r.Losses {
		text += fmt.Sprintf("; at %s %s", l.Port, l.Cause)
	}
	if len(r.Ports) == 0 {
		return text + "; goes nowhere"
	}
	return text + "; goes to " + strings.Join(r.Ports, " ")
}

func (v *View) prompt(rows int) string {
	position := fmt.Sprintf("%d/%d", min(v.cursor+1, rows), rows)
	if v.typing {
		return fmt.Sprintf("%s  search: %s_", position, v.Search)
	}
	order, search := Orders[v.Order], "/ search"
	if v.Reversed {
		order += ", reversed"
	}
	if v.Search != "" {
		search = fmt.Sprintf("/%s (Esc ends)", v.Search)
	}
	return fmt.Sprintf("%s  %s  s sort (%s)  r reverse  arrows  q quit", position, search, order)
}
