package top

import (
	"fmt"
	"slices"
	"strings"

	"snoopd/cmd/snoopd/internal/render"
)

// Line is a line of the picture.
type Line struct {
	Text     string
	Style    render.Style
	Selected bool
}

// Draw returns the lines of a picture. It also brings the cursor and the scroll positions back into range.
func (v *View) Draw(picture Picture) []Line {
	picture = picture.labelled()
	rows := v.Arrange(picture.Streams)

	columns := newStreamColumns(rows)
	if v.Width > 0 {
		// Leave a character for each port, up to three eighths of the width.
		columns.narrowTo(v.Width - min(len(picture.Ports), v.Width*3/8))
	}
	ports := v.layOutPorts(picture.Ports, v.Width-columns.width())

	lines := header(picture.Streams, columns, ports)
	streamLine := func(row Row) Line { return Line{Text: columns.cells(row) + ports.marks(row), Style: row.style()} }

	if v.Height == 0 {
		for _, row := range rows {
			lines = append(lines, streamLine(row))
		}
		return v.clip(append(lines, plainFooter(rows)...))
	}

	v.cursor = clamp(v.cursor, len(rows)-1)
	footer := v.screenFooter(rows, len(picture.Ports)-len(ports.ports))
	room := max(0, v.Height-len(lines)-len(footer))

	body := make([]Line, room)
	for i, row := range v.scrollToCursor(rows, room) {
		body[i] = streamLine(row)
		body[i].Selected = v.firstRow+i == v.cursor
	}
	return v.clip(slices.Concat(lines, body, footer))
}

// scrollToCursor scrolls as little as will keep the cursor in sight, and returns the rows that fit into room lines.
func (v *View) scrollToCursor(rows []Row, room int) []Row {
	shown := min(len(rows), room)
	v.firstRow = max(v.firstRow, v.cursor-shown+1)
	v.firstRow = clamp(v.firstRow, min(v.cursor, len(rows)-shown))
	return rows[v.firstRow:][:shown]
}

// clip cuts lines to the view's width, and removes their trailing spaces.
func (v *View) clip(lines []Line) []Line {
	for i, line := range lines {
		if letters := []rune(line.Text); v.Width > 0 && len(letters) > v.Width {
			line.Text = string(letters[:v.Width])
		}
		lines[i].Text = strings.TrimRight(line.Text, " ")
	}
	return lines
}

// clamp returns n, but no more than highest and never less than 0.
func clamp(n, highest int) int { return max(0, min(n, highest)) }

// header returns the totals of all streams, and the titles of the columns.
func header(streams []Row, columns streamColumns, ports matrix) []Line {
	lines := []Line{{Text: summary(streams), Style: render.Bold}}
	for i, names := range ports.header {
		titles := strings.Repeat(" ", columns.width())
		if i == len(ports.header)-1 {
			titles = columns.titles()
		}
		lines = append(lines, Line{Text: titles + names, Style: render.Bold})
	}
	return lines
}

func summary(streams []Row) string {
	var packets, bits float64
	unwanted := 0
	for _, stream := range streams {
		packets += stream.PacketsPerSecond
		bits += stream.BitsPerSecond
		if len(stream.Ports) == 0 {
			unwanted++
		}
	}

	return fmt.Sprintf("snoopd top   streams: %d, going nowhere: %d   in: %s pkt/s, %s bit/s",
		len(streams), unwanted, render.Scaled(packets), render.Scaled(bits))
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
