package snoop

// A snooping switch sends reports and streams only towards its router ports. So the
// answers to a query of ours may never come back through the switches behind a port.
// Before it queries a port, snoopd therefore sends a router advertisement (RFC 4286)
// there. Linux bridges honour that too, and unlike a query it takes no part in the election.
//
// snoopd's advertisements are of two kinds:
//
//   - A proxy advertisement says that a router or the querier is behind its sender.
//   - A provisional advertisement says that its sender knows of neither. The router port that
//     it makes lasts until the querier is heard on another port. The sender then gets a resync,
//     whose proxy advertisement tells it where the querier is.

import (
	"time"

	"snoopd/igmp"
)

const (
	// advertisementPeriod makes our advertisements outlast two of the querier's queries.
	advertisementPeriod = 90 * time.Second

	// snoopd's advertisements have no query interval, and one of these as their robustness.
	// A router gives both values or neither.
	provisionalRobustness = 1
	proxyRobustness       = 2

	// RFC 4286 section 6
	defaultAdvertisementPeriod = 20 * time.Second
	maxResponseDelay           = 2 * time.Second
)

// learnedBy is a sign of a router. The signs that tell most come first.
type learnedBy uint8

const (
	byQuery learnedBy = iota
	byHello
	byAdvertisement
	byReport // of routersGroup
	byProxyAdvertisement
	byProvisionalAdvertisement
)

// learnedText holds each sign's name in JSON and saved state, and its words in a sentence.
var learnedText = [...]struct{ name, text string }{
	byQuery:                    {"query", "a general query"},
	byHello:                    {"pim", "a PIM hello"},
	byAdvertisement:            {"advertisement", "a router advertisement"},
	byReport:                   {"report", "a router's own report"},
	byProxyAdvertisement:       {"relay", "a switch's word of a router behind it"},
	byProvisionalAdvertisement: {"claim", "the claim of a switch that has not heard the querier"},
}

func parseLearnedBy(name string) (how learnedBy, ok bool) {
	for i, text := range learnedText {
		if text.name == name {
			return learnedBy(i), true
		}
	}
	return 0, false
}

// fromSwitch reports whether the sign is one of snoopd's two advertisements.
func (how learnedBy) fromSwitch() bool {
	return how == byProxyAdvertisement || how == byProvisionalAdvertisement
}

// switchAdvertisement returns snoopd's advertisement with one of the two robustness values.
func switchAdvertisement(robustness int) igmp.Message {
	return igmp.Message{Kind: igmp.Advertisement, Period: advertisementPeriod, Robustness: robustness}
}

// advertisementKind tells snoopd's two advertisements from a router's own.
func advertisementKind(m *igmp.Message) learnedBy {
	switch {
	case m.Period != advertisementPeriod || m.Interval != 0:
	case m.Robustness == provisionalRobustness:
		return byProvisionalAdvertisement
	case m.Robustness == proxyRobustness:
		return byProxyAdvertisement
	}
	return byAdvertisement
}

// deadInterval is the NeighborDeadInterval of RFC 4286 3.1.5.
func deadInterval(period time.Duration) time.Duration {
	const periods, jitterDivisor = 3, 40

	return periods * (period + period/jitterDivisor)
}
