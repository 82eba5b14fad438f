package top

import (
	"fmt"
	"slices"
	"unicode/utf8"

	"snoopd/cmd/snoopd/internal/render"
)

const (
	// ratesWidth is the width of the two columns of rates.
	ratesWidth = len(" PKT/S  BIT/S ")
	// minColumnWidth is the width at which a column is narrowed no further.
	minColumnWidth = len("SOURCE")
)

// column is one of the columns that name a stream.
type column struct {
	title string
	cell  func(Row) string
	width int
	whole bool // it is never narrowed
}

// streamColumns is the left part of the picture. The two columns of rates follow those that it lists.
type streamColumns []column

// newStreamColumns returns columns that are wide enough for every row. There is one for the VLAN only if a row has a VLAN.
func newStreamColumns(rows []Row) streamColumns {
	var columns streamColumns
	add := func(title string, cell func(Row) string) {
		width := len(title)
		for _, row := range rows {
			width = max(width, utf8.RuneCountInString(cell(row)))
		}
		columns = append(columns, column{title: title, cell: cell, width: width, whole: title == "GROUP"})
	}

	if slices.ContainsFunc(rows, func(r Row) bool { return r.VLAN != 0 }) {
		add("VLAN", func(r Row) string { return fmt.Sprint(r.VLAN) })
	}
	add("GROUP", func(r Row) string { return r.Group.String() })
	add("SOURCE", func(r Row) string { return r.Source.String() })
	add("IN", func(r Row) string { return render.Safe(r.Ingress) })
	return columns
}

// width returns the width of all the columns, with their gaps and the rates.
func (columns streamColumns) width() int {
	width := ratesWidth
	for _, c := range columns {
		width += c.width + 1
	}
	return width
}

// narrowTo takes one character at a time from the widest column, until the columns fit or can be no narrower.
func (columns streamColumns) narrowTo(room int) {
	for columns.width() > room {
		widest := &column{}
		for i := range columns {
			if !columns[i].whole && columns[i].width > widest.width {
				widest = &columns[i]
			}
		}

		if widest.width <= minColumnWidth {
			return
		}
		widest.width--
	}
}

// titles returns the columns' part of the header line.
func (columns streamColumns) titles() string {
	return columns.format(func(c column) string { return c.title }, "PKT/S", "BIT/S")
}

// cells returns the columns' part of a stream's line.
func (columns streamColumns) cells(row Row) string {
	packets := render.Scaled(row.PacketsPerSecond)
	bits := render.Scaled(row.BitsPerSecond)
	return columns.format(func(c column) string { return c.cell(row) }, packets, bits)
}

func (columns streamColumns) format(textOf func(column) string, packets, bits string) string {
	line := ""
	for _, c := range columns {
		line += fit(textOf(c), c.width) + " "
	}
	return line + fmt.Sprintf("%6s %6s ", packets, bits)
}

// fit pads or cuts text to a width. It cuts the start, because addresses and names differ at their ends.
func fit(text string, width int) string {
	if letters := []rune(text); len(letters) > width {
		return "~" + string(letters[len(letters)-width+1:])
	}
	return fmt.Sprintf("%-*s", width, text)
}
