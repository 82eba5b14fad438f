package wire

import (
	"net/netip"
	"time"
)

// The layout of a QueryTail.
const (
	tailFlagsOffset       = 0
	tailQQICOffset        = 1
	tailSourceCountOffset = 2

	// MinQueryTailLen is the length of a QueryTail without sources.
	MinQueryTailLen = 4

	flagSuppress = 0x08
	maskQRV      = 0x07
)

// QueryTail is what follows the group address in an IGMPv3 or MLDv2 query (RFC 3376 4.1, RFC 3810 5.1).
type QueryTail struct {
	Suppress   bool
	Robustness int
	Interval   time.Duration
	Sources    []netip.Addr
}

// ParseQueryTail reads a tail from b, which must have at least MinQueryTailLen bytes.
func ParseQueryTail(b []byte, addrLen int) (QueryTail, bool) {
	sources, ok := parseSources(b[MinQueryTailLen:], Uint16(b, tailSourceCountOffset), addrLen)
	if !ok {
		return QueryTail{}, false
	}

	flags := b[tailFlagsOffset]
	seconds := Decode(int(b[tailQQICOffset]), Code8)
	return QueryTail{
		Suppress:   flags&flagSuppress != 0,
		Robustness: int(flags & maskQRV),
		Interval:   time.Duration(seconds) * time.Second,
		Sources:    sources,
	}, true
}

// Append appends the tail to the first part of a query.
func (t QueryTail) Append(b []byte, addrLen int) []byte {
	var flags byte
	if t.Robustness <= maskQRV { // RFC 3376 4.1.6: a larger value is sent as 0
		flags = byte(t.Robustness)
	}
	if t.Suppress {
		flags |= flagSuppress
	}

	b = append(b, flags, QQIC(t.Interval))
	b = AppendUint16(b, len(t.Sources))
	return appendSources(b, t.Sources, addrLen)
}
