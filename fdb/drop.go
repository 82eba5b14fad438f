package fdb

// Drop is why a frame went nowhere, or did not go to one port.
type Drop uint8

// The reasons. The C in bpf/ gives them the same numbers.
const (
	NotDropped Drop = iota
	DropRunt
	DropBadSource
	DropVLAN
	DropLinkLocal
	DropSamePort
	DropNoListener
	DropTooBig  // counted on the egress port
	DropTxError // counted on the egress port

	// NumDrops is the size of an array indexed by the reasons above.
	NumDrops = iota
)

// These reasons arise only with the settings that they are named for. Counters.Dropped finds the count of any reason.
const (
	DropIsolated Drop = NumDrops + iota
	DropStorm
)

var dropNames = [...]string{
	NotDropped:     "none",
	DropRunt:       "runt",
	DropBadSource:  "bad_source",
	DropVLAN:       "vlan",
	DropLinkLocal:  "link_local",
	DropSamePort:   "same_port",
	DropNoListener: "no_listener",
	DropTooBig:     "too_big",
	DropTxError:    "tx_error",
	DropIsolated:   "isolated",
	DropStorm:      "storm_limit",
}

// Name returns the reason as an identifier.
func (d Drop) Name() string { return dropNames[d] }

// Drops yields every reason.
func Drops(yield func(Drop) bool) {
	for reason := NotDropped + 1; int(reason) < len(dropNames); reason++ {
		if !yield(reason) {
			return
		}
	}
}
