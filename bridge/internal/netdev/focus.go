package netdev

// focus is the links that concern a switch: the selected ones, with their masters, members, peers and stacked devices.
// Nothing is done about the others, of which a host of containers has thousands.
type focus struct {
	selects func(*Link) bool
	indexes map[int]bool // nil until it is next needed
}

func (f *focus) forget() { f.indexes = nil }

// on returns the indexes of the links in the focus.
func (f *focus) on(links map[int]*watchedLink) map[int]bool {
	if f.indexes != nil {
		return f.indexes
	}

	var queue []int
	neighbours := map[int][]int{}
	for index, l := range links {
		if f.selects(&l.Link) {
			queue = append(queue, index)
		}

		for _, other := range []int{l.Master, l.Peer} {
			if links[other] != nil {
				neighbours[index] = append(neighbours[index], other)
				neighbours[other] = append(neighbours[other], index)
			}
		}
	}

	f.indexes = map[int]bool{}
	for ; len(queue) > 0; queue = queue[1:] {
		if index := queue[0]; !f.indexes[index] {
			f.indexes[index] = true
			queue = append(queue, neighbours[index]...)
		}
	}
	return f.indexes
}
