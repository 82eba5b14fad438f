// Package render prints the daemon's answers for people and as JSON.
package render

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/term"
)

// Safe spells out whatever in s a terminal might obey, and bytes that are not UTF-8.
func Safe(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, unprintable) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && size == 1 || unprintable(r) {
			quoted := strconv.QuoteToASCII(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

func unprintable(r rune) bool { return !unicode.IsPrint(r) }

// Marshal returns v as JSON on one line. Beyond what JSON demands, it escapes
// the other characters that a terminal might obey.
func Marshal[T any](v T) ([]byte, error) {
	text, err := json.Marshal(v)
	if !strings.ContainsFunc(string(text), unprintable) {
		return text, err
	}
	var out []byte
	for _, r := range string(text) {
		if !unprintable(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out, err
}

// JSON prints v on one line.
func JSON[T any](w io.Writer, v T) error {
	text, err := Marshal(v)
	if err == nil {
		_, err = w.Write(append(text, '\n'))
	}
	return err
}

// Style is an SGR parameter.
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
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}

// Paint returns s made safe, and in the style if colour is on.
func (st Style) Paint(s string, colour bool) string {
	if !colour || st == Plain {
		return Safe(s)
	}
	return "\x1b[" + string(st) + "m" + Safe(s) + "\x1b[0m"
}

// Printer writes safe text. Its first error comes back from Flush.
type Printer struct {
	*bufio.Writer
	colour bool
}

// NewPrinter returns a Printer that colours if w is a terminal.
func NewPrinter(w io.Writer) *Printer { return &Printer{bufio.NewWriter(w), Colour(w)} }

func (p *Printer) put(st Style, s string) { _, _ = p.WriteString(st.Paint(s, p.colour)) }

// Line prints a line.
func (p *Printer) Line(st Style, s string) {
	p.put(st, s)
	_ = p.WriteByte('\n')
}

func (p *Printer) field(st Style, name, text string) {
	p.put(st, fmt.Sprintf("%-10s", name+":"))
	p.Line(Plain, " "+text)
}

// table prints rows under a header, without the columns that are empty throughout.
func (p *Printer) table(header []string, rows [][]string) {
	widths, last := make([]int, len(header)), 0
	for _, row := range rows {
		for i, cell := range row {
			row[i] = Safe(cell)
			if cell != "" {
				widths[i], last = max(widths[i], len(header[i]), utf8.RuneCountInString(row[i])), max(last, i)
			}
		}
	}
	line := func(row []string) string {
		var b strings.Builder
		for i, cell := range row[:last+1] {
			if cell == "" && i < last {
				cell = "-"
			}
			if widths[i] > 0 {
				fmt.Fprintf(&b, "%-*s  ", widths[i], cell)
			}
		}
		return strings.TrimRight(b.String(), " ")
	}
	p.Line(Bold, line(header))
	for _, row := range rows {
		p.Line(Plain, line(row))
	}
}

func addr(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

func addrs(list []netip.Addr) string {
	names := make([]string, len(list))
	for i, a := range list {
		names[i] = a.String()
	}
	return strings.Join(names, ",")
}

// seconds is empty for a timer that is not running.
func seconds(s float64) string {
	switch {
	case s == 0:
		return ""
	case s < 10:
		return fmt.Sprintf("%.1fs", s)
	}
	return (time.Duration(s) * time.Second).String()
}

// nonzero is empty for 0, so that a column of zeros is left out.
func nonzero[T int | uint16 | uint64](n T) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// Scaled prints n with a metric prefix, in at most five characters.
func Scaled(n float64) string {
	prefix := ""
	for _, next := range []string{"k", "M", "G", "T", "P"} {
		if n < 999.5 {
			break
		}
		n, prefix = n/1000, next
	}
	if n < 99.95 && prefix != "" {
		return fmt.Sprintf("%.1f%s", n, prefix)
	}
	return fmt.Sprintf("%.0f%s", n, prefix)
}
