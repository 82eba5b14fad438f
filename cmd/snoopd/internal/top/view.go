package top

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Order is what the streams are sorted by: an index of Orders.
type Order int

// Orders has the name of each Order.
var Orders = []string{"group", "rate", "packets", "source", "port"}

// ParseOrder finds an Order by its name.
func ParseOrder(name string) (Order, error) {
	i := slices.Index(Orders, strings.ToLower(name))
	if i < 0 {
		return 0, fmt.Errorf("--sort takes one of %s, and not %q", strings.Join(Orders, ", "), name)
	}
	return Order(i), nil
}

// compare orders two rows. Rates are sorted from the highest down.
func (o Order) compare(a, b Row) int {
	switch Orders[o] {
	case "rate":
		return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond)
	case "packets":
		return cmp.Compare(b.PacketsPerSecond, a.PacketsPerSecond)
	case "source":
		return a.Source.Compare(b.Source)
	case "port":
		return cmp.Compare(a.Ingress, b.Ingress)
	}
	return 0 // the daemon sends the streams sorted by VLAN and group
}

// View is the part of a picture that is shown, and how.
type View struct {
	Width, Height int // in characters; 0 for no limit, as when the output is not a terminal
	Order         Order
	Reversed      bool
	Search        string

	typing    bool // keys go into Search
	cursor    int  // the row whose details are shown
	firstRow  int  // how many rows are scrolled past
	firstPort int  // how many ports are scrolled past
}

// Arrange returns the rows that the search finds, in order.
func (v *View) Arrange(all []Row) []Row {
	rows := slices.DeleteFunc(slices.Clone(all), func(r Row) bool { return !r.matches(v.Search) })
	slices.SortStableFunc(rows, v.Order.compare)
	if v.Reversed {
		slices.Reverse(rows)
	}
	return rows
}

// matches reports whether each word of a search is in the group, the source, the VLAN or a port of the stream.
func (r Row) matches(search string) bool {
	if search == "" {
		return true
	}

	text := fmt.Sprintf("%v %v vlan%d %s %s", r.Group, r.Source, r.VLAN, r.Ingress, strings.Join(r.Ports, " "))
	for _, loss := range r.Losses {
		text += " " + loss.Port
	}
	text = strings.ToLower(text)

	for word := range strings.FieldsSeq(strings.ToLower(search)) {
		if !strings.Contains(text, word) {
			return false
		}
	}
	return true
}
