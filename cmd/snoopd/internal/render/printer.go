// Package render turns the daemon's answers into the text and the JSON that the commands print.
//
// Port names and other text come from outside the program, so everything is
// escaped before it reaches a terminal.
package render

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
)

// Style is how text looks on a terminal. Its value is the parameter of an ANSI SGR sequence.
type Style string

// The styles in use.
const (
	Plain  Style = ""
	Bold   Style = "1"
	Dim    Style = "2"
	Red    Style = "31"
	Green  Style = "32"
	Yellow Style = "33"
)

// Colour reports whether output to w may be coloured.
func Colour(w io.Writer) bool {
	file, isFile := w.(*os.File)
	if !isFile || !term.IsTerminal(int(file.Fd())) {
		return false
	}
	return os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}

// Printer writes text that is safe for a terminal. It keeps its first error, which Flush returns.
type Printer struct {
	*bufio.Writer
	colour bool
}

// NewPrinter returns a Printer that uses colour if w is a terminal.
func NewPrinter(w io.Writer) *Printer {
	return &Printer{Writer: bufio.NewWriter(w), colour: Colour(w)}
}

// print writes text without ending the line.
func (p *Printer) print(style Style, text string) {
	text = Safe(text)
	if p.colour && style != Plain {
		text = "\x1b[" + string(style) + "m" + text + "\x1b[0m"
	}
	_, _ = p.WriteString(text)
}

// Line prints text and ends the line.
func (p *Printer) Line(style Style, text string) {
	p.print(style, text)
	_ = p.WriteByte('\n')
}

// field prints a line of the form "label: text". The style is the label's.
func (p *Printer) field(style Style, label, text string) {
	p.print(style, fmt.Sprintf("%-10s", label+":"))
	p.Line(Plain, " "+text)
}

// fields prints a field for each text. If there are many, it prints the first few and counts the rest.
func (p *Printer) fields(style Style, label string, texts []string) {
	const maxLines = 6

	shown := texts
	if len(texts) > maxLines {
		shown = texts[:maxLines-1]
	}
	for _, text := range shown {
		p.field(style, label, text)
	}

	if hidden := len(texts) - len(shown); hidden > 0 {
		p.field(style, label, fmt.Sprintf("and %d more, which --json lists", hidden))
	}
}

// table prints rows under a header, and leaves out the columns that are empty in every row.
// It escapes the cells in place.
func (p *Printer) table(header []string, rows [][]string) {
	widths := make([]int, len(header)) // 0 for a column that is left out
	lastUsed := 0
	for _, row := range rows {
		for i, cell := range row {
			if cell == "" {
				continue
			}
			row[i] = Safe(cell)
			widths[i] = max(widths[i], len(header[i]), utf8.RuneCountInString(row[i]))
			lastUsed = max(lastUsed, i)
		}
	}
	widths = widths[:lastUsed+1]

	p.Line(Bold, tableLine(header, widths))
	for _, row := range rows {
		p.Line(Plain, tableLine(row, widths))
	}
}

// tableLine pads a row's cells to their columns' widths. An empty cell is shown as a dash, except in the last column.
func tableLine(row []string, widths []int) string {
	var line strings.Builder
	for i, width := range widths {
		if width == 0 {
			continue
		}

		cell := row[i]
		if cell == "" && i < len(widths)-1 {
			cell = "-"
		}
		fmt.Fprintf(&line, "%-*s  ", width, cell)
	}
	return strings.TrimRight(line.String(), " ")
}
