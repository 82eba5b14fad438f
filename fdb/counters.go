package fdb

// Counters are the totals of one port.
type Counters struct {
	RxFrames, RxBytes, TxFrames, TxBytes uint64
	NotLearned                           uint64 // frames whose source address found no room in the MAC table
	Drops                                [NumDrops]uint64
	Isolated, Storm                      uint64 // drops for the reasons past NumDrops
}

// Dropped points to the count of a reason.
func (c *Counters) Dropped(reason Drop) *uint64 {
	switch reason {
	case DropIsolated:
		return &c.Isolated
	case DropStorm:
		return &c.Storm
	}
	return &c.Drops[reason]
}

// Add adds o to c.
func (c *Counters) Add(o Counters) { c.combine(o, 1) }

// Sub takes o from c.
func (c *Counters) Sub(o Counters) {
	const minusOne = ^uint64(0) // unsigned arithmetic wraps
	c.combine(o, minusOne)
}

// combine adds sign times o to c.
func (c *Counters) combine(o Counters, sign uint64) {
	c.RxFrames += sign * o.RxFrames
	c.RxBytes += sign * o.RxBytes
	c.TxFrames += sign * o.TxFrames
	c.TxBytes += sign * o.TxBytes
	c.NotLearned += sign * o.NotLearned
	c.Isolated += sign * o.Isolated
	c.Storm += sign * o.Storm

	for i, n := range o.Drops {
		c.Drops[i] += sign * n
	}
}

// Traffic is the total of one stream from one ingress port.
type Traffic struct {
	Key            GroupKey
	Port           int
	Packets, Bytes uint64
	// Smallest and Largest are the extremes of Frame.Size among the stream's packets.
	Smallest, Largest int
}

// MaxWatched is the most streams that are counted at a time.
const MaxWatched = 8192
