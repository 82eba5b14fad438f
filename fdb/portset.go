package fdb

import "math/bits"

// MaxPorts is the number of ports that a PortSet holds.
const MaxPorts = 256

// Port n is bit n%64 of word n/64.
const (
	wordBits  = 64
	wordShift = 6
	bitMask   = wordBits - 1
)

// PortSet is a set of port numbers.
type PortSet [MaxPorts / wordBits]uint64

// AllPorts returns the set of every port number.
func AllPorts() PortSet { return PortSet{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)} }

// Has reports whether port is in the set.
func (s PortSet) Has(port int) bool { return s[port>>wordShift]>>(port&bitMask)&1 != 0 }

// With returns the set with port in it, or out of it.
func (s PortSet) With(port int, in bool) PortSet {
	s[port>>wordShift] &^= 1 << (port & bitMask)
	if in {
		s[port>>wordShift] |= 1 << (port & bitMask)
	}
	return s
}

// Empty reports whether the set has no port.
func (s PortSet) Empty() bool { return s[0]|s[1]|s[2]|s[3] == 0 }

// Len returns the number of ports.
func (s PortSet) Len() int {
	return bits.OnesCount64(s[0]) + bits.OnesCount64(s[1]) + bits.OnesCount64(s[2]) + bits.OnesCount64(s[3])
}

// Or returns the union.
func (s PortSet) Or(t PortSet) PortSet {
	return PortSet{s[0] | t[0], s[1] | t[1], s[2] | t[2], s[3] | t[3]}
}

// And returns the intersection.
func (s PortSet) And(t PortSet) PortSet {
	return PortSet{s[0] & t[0], s[1] & t[1], s[2] & t[2], s[3] & t[3]}
}

// AndNot returns the difference.
func (s PortSet) AndNot(t PortSet) PortSet {
	return PortSet{s[0] &^ t[0], s[1] &^ t[1], s[2] &^ t[2], s[3] &^ t[3]}
}

// All yields the ports in order.
func (s PortSet) All(yield func(int) bool) {
	for i, word := range s {
		for word != 0 {
			if !yield(i*wordBits + bits.TrailingZeros64(word)) {
				return
			}
			word &= word - 1 // clears the lowest bit that is set
		}
	}
}

// sharedSet is a PortSet that all entries with those ports point to. Its ports never
// change, so an entry is changed by storing one pointer.
type sharedSet struct {
	ports PortSet
	users int
}

// get returns the ports. A nil sharedSet is the empty set.
func (s *sharedSet) get() PortSet {
	if s == nil {
		return PortSet{}
	}
	return s.ports
}

// sharedSets holds each sharedSet that is in use.
type sharedSets map[PortSet]*sharedSet

// exchange releases old, and returns the shared set that holds ports.
func (sets sharedSets) exchange(old *sharedSet, ports PortSet) *sharedSet {
	var next *sharedSet
	if !ports.Empty() {
		next = sets[ports]
		if next == nil {
			next = &sharedSet{ports: ports}
			sets[ports] = next
		}
		next.users++
	}

	if old != nil {
		old.users--
		if old.users == 0 {
			delete(sets, old.ports)
		}
	}
	return next
}
