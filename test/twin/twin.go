// Package twin judges the promise of `snoopd run --bridge` in prune mode: every frame that a host wanted and got from
// the bridge alone still arrives, and none arrives that the bridge alone would have stopped.
//
// It draws a network from a seed, builds it twice, and starts snoopd on one of the two bridges.
package twin

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"snoopd/test/lab"
)

// snoopd's timers make a membership interval of 3 s, so a host that it cannot hear loses its stream within the test.
var timers = []string{"--query-interval", "1s", "--query-response-interval", "0.5s", "--last-member-interval", "0.4s"}

const (
	membershipInterval = 3 * time.Second
	maxFaults          = 8 // that are told
	burstLen           = 3
	burstTime          = 150 * time.Millisecond // for the last datagram to arrive
)

// twins is one scenario, built twice.
type twins struct {
	*lab.Lab
	Scenario
	alone, snooped *site
}

// Run builds a scenario twice, and fails the lab where snoopd breaks its promise.
// It returns how many of the bridge's copies snoopd was seen to spare the hosts.
func Run(l *lab.Lab, s Scenario) (spared int) {
	t := twins{Lab: l, Scenario: s, alone: newSite(l, s), snooped: newSite(l, s)}
	t.apply(s.before)
	t.agree("before the start")

	unbroken := t.follow("as snoopd starts")
	d := t.snooped.Run(slices.Concat(timers, []string{"--bridge", "br0"})...)
	time.Sleep(membershipInterval + time.Second)
	unbroken()

	t.apply(s.after)
	t.agree("after the later steps")
	unbroken = t.follow("while snoopd runs")
	time.Sleep(membershipInterval + time.Second)
	unbroken()
	spared = t.agree("a membership interval later")

	unbroken = t.follow("as snoopd is killed")
	d.Stop(syscall.SIGKILL)
	time.Sleep(time.Second)
	unbroken()
	t.agree("after the kill")
	return spared
}

func (t twins) apply(steps []step) {
	for _, s := range steps {
		s.apply(t.alone)
		s.apply(t.snooped)
	}
}

// path is a stream's way to one host. The hosts go by their names.
type path struct {
	from, to string
	group    netip.Addr
}

func (p path) String() string { return fmt.Sprintf("%v from %s to %s", p.group, p.from, p.to) }

// count is how many of a stream's datagrams have got to a host's wire, and to its socket if it has joined.
type count struct{ wire, socket int }

// agree waits until a burst from every host to every group keeps the promise. It returns how many copies were spared.
func (t twins) agree(when string) (spared int) {
	t.Eventually(lab.Patience, func() error {
		readAlone := t.alone.burst()
		readSnooped := t.snooped.burst()
		time.Sleep(burstTime)

		var err error
		spared, err = t.compare(readAlone(), readSnooped())
		if err != nil {
			return fmt.Errorf("%s:\n%w", when, err)
		}
		return nil
	})
	return spared
}

func (t twins) compare(alone, snooped map[path]count) (spared int, _ error) {
	var faults []error
	for _, p := range slices.SortedFunc(maps.Keys(alone), func(a, b path) int { return strings.Compare(a.String(), b.String()) }) {
		without, with := alone[p], snooped[p]
		spared += without.wire - with.wire

		isLost := with.socket < without.socket
		isGained := with.socket > without.socket || with.wire > without.wire
		if t.alone.sockets[membership{p.to, p.group}] != nil && t.mayGain() && without.wire == 0 {
			isGained = false
		}

		if isLost || isGained {
			faults = append(faults, fmt.Errorf("%v: %+v from the bridge alone, but %+v with snoopd", p, without, with))
		}
	}
	return spared, errors.Join(faults[:min(len(faults), maxFaults)]...)
}

// follow has one host send steadily to every group. The function that it returns ends that,
// and fails the lab if a socket has a gap with snoopd, where its twin has none.
func (t twins) follow(when string) (check func()) {
	stopAlone, gapsAlone := t.alone.stream(t.sender)
	stopSnooped, gapsSnooped := t.snooped.stream(t.sender)

	return func() {
		stopAlone()
		stopSnooped()
		time.Sleep(burstTime)

		t.Eventually(lab.Patience/4, func() error { // the last datagrams may still wait in a socket
			without := gapsAlone()

			var faults []error
			for p, gap := range gapsSnooped() {
				if gap != nil && without[p] == nil {
					faults = append(faults, fmt.Errorf("%s: %v: %w", when, p, gap))
				}
			}
			return errors.Join(faults[:min(len(faults), maxFaults)]...)
		})
	}
}
