package snoop

import "time"

// BPDUs within sameChange of a topology change announce that same change.
const sameChange = time.Second

// topology limits how often changes of the spanning tree start a resync of every port.
type topology struct {
	last     instant // when one last did
	deferred instant // when the next is due

	port, cause string // of the latest change, for its event
}

// isRepeat reports whether a BPDU announces the change that has just been acted on.
func (t *topology) isRepeat(now instant) bool { return t.last != 0 && now < t.last+sameChange }

// justChanged reports whether a change was acted on within changeGap.
func (t *topology) justChanged(now instant) bool { return t.last != 0 && now < t.last+changeGap }

// change takes a change of the tree. It reports whether to act on it at once, and otherwise defers it.
func (t *topology) change(now instant, portName, cause string) (act bool) {
	t.port = portName
	t.cause = cause

	if t.justChanged(now) {
		t.deferred = t.last + changeGap
		return false
	}
	return true
}

// acted records that every port's resync has been started.
func (t *topology) acted(now instant) {
	t.last = now
	t.deferred = 0
}
