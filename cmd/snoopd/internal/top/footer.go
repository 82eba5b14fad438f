package top

import (
	"fmt"
	"strings"

	"snoopd/cmd/snoopd/internal/render"
)

// detailLines is how many lines the details of the row at the cursor take.
const detailLines = 2

// plainFooter ends a picture that is printed as plain text. With no cursor to select a row, it lists every loss.
func plainFooter(rows []Row) []Line {
	lines := []Line{{}}
	for _, row := range rows {
		for _, loss := range row.Losses {
			text := fmt.Sprintf("%s loses %v from %v: %s", loss.Port, row.Group, row.Source, loss.Cause)
			lines = append(lines, Line{Text: text, Style: render.Red})
		}
	}
	return append(lines, Line{Text: legend, Style: render.Dim})
}

// screenFooter ends a picture on a terminal, with the details of the row at the cursor, the legend and the keys.
func (v *View) screenFooter(rows []Row, hiddenPorts int) []Line {
	lines := make([]Line, detailLines)
	if len(rows) > 0 {
		rest := []rune(rows[v.cursor].details())
		for i := range lines {
			n := min(len(rest), v.Width)
			lines[i].Text = string(rest[:n])
			rest = rest[n:]
		}
	}

	legendLine := Line{Text: legend, Style: render.Dim}
	if hiddenPorts > 0 {
		legendLine.Text += fmt.Sprintf("  (%d more ports)", hiddenPorts)
	}
	return append(lines, legendLine, Line{Text: v.prompt(len(rows)), Style: render.Bold})
}

// details says in full where a stream comes from, where it is lost and where it goes.
func (r Row) details() string {
	text := fmt.Sprintf("%v from %v on %s", r.Group, r.Source, r.Ingress)
	for _, loss := range r.Losses {
		text += fmt.Sprintf("; at %s %s", loss.Port, loss.Cause)
	}

	if len(r.Ports) == 0 {
		return text + "; goes nowhere"
	}
	return text + "; goes to " + strings.Join(r.Ports, " ")
}

// prompt returns the last line: the cursor's position, and then the keys or the search that is being typed.
func (v *View) prompt(rowCount int) string {
	position := fmt.Sprintf("%d/%d", min(v.cursor+1, rowCount), rowCount)
	if v.typing {
		return fmt.Sprintf("%s  search: %s_", position, v.Search)
	}

	order := Orders[v.Order]
	if v.Reversed {
		order += ", reversed"
	}

	search := "/ search"
	if v.Search != "" {
		search = fmt.Sprintf("/%s (Esc ends)", v.Search)
	}
	return fmt.Sprintf("%s  %s  s sort (%s)  r reverse  arrows  q quit", position, search, order)
}
