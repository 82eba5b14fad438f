package top

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/render"
)

// The marks that say what a port has to do with a stream.
const (
	markIn   = "<"
	markOut  = "#"
	markLoss = "!"
	markNot  = "."

	legend = markIn + " comes in  " + markOut + " gets it  " + markLoss + " loses frames  " + markNot + " does not"
)

// verticalLetters is how many of a port name's last letters are shown where names are written downwards.
const verticalLetters = 4

// matrix is the right part of the picture, which has a column for each port.
type matrix struct {
	ports  []string
	header []string // the lines that hold the ports' names
	widths []int    // of each port's column, with the gap before it
}

// layOutPorts returns the most readable matrix that fits into room. It tries names written across, then
// downwards with gaps, then downwards without. If the ports still do not fit, it shows those scrolled to.
func (v *View) layOutPorts(ports []string, room int) matrix {
	across := horizontalMatrix(ports)
	if v.Width == 0 || len(ports) == 0 || len(across.header[0]) <= room {
		v.firstPort = 0
		return across
	}

	const withGap, withoutGap = 2, 1
	width := withGap
	if len(ports)*withGap > room && len(ports)*withoutGap <= room {
		width = withoutGap
	}

	shown := clamp(room/width, len(ports))
	v.firstPort = clamp(v.firstPort, len(ports)-shown)

	longestName := slices.Max(across.widths) - 1
	return verticalMatrix(ports[v.firstPort:][:shown], width, min(longestName, verticalLetters))
}

// horizontalMatrix writes the ports' names across one line.
func horizontalMatrix(ports []string) matrix {
	m := matrix{ports: ports, header: []string{""}}
	for _, port := range ports {
		title := " " + render.Safe(port)
		m.header[0] += title
		m.widths = append(m.widths, utf8.RuneCountInString(title))
	}
	return m
}

// verticalMatrix writes the end of each port's name downwards, over height lines.
func verticalMatrix(ports []string, width, height int) matrix {
	m := matrix{ports: ports, header: make([]string, height)}
	for _, port := range ports {
		letters := []rune(fmt.Sprintf("%*s", height, render.Safe(port)))
		for i, letter := range letters[len(letters)-height:] {
			m.header[i] += fmt.Sprintf("%*c", width, letter)
		}
		m.widths = append(m.widths, width)
	}
	return m
}

// marks returns the matrix's part of a stream's line, with each mark in the middle of its column.
func (m matrix) marks(row Row) string {
	line := ""
	for i, port := range m.ports {
		indent := strings.Repeat(" ", m.widths[i]/2)
		line += fit(indent+row.mark(port), m.widths[i])
	}
	return line
}

func (r Row) mark(port string) string {
	switch {
	case port == r.Ingress:
		return markIn
	case slices.ContainsFunc(r.Losses, func(loss bridge.Loss) bool { return loss.Port == port }):
		return markLoss
	case slices.Contains(r.Ports, port):
		return markOut
	}
	return markNot
}
