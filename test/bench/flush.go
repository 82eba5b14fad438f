package main

import (
	"fmt"
	"time"

	"snoopd/igmp"
	"snoopd/test/lab"
)

// massEndings measures what others feel when many memberships go at once.
func (b *bench) massEndings() {
	const name, members, perPort = "tc: 480,000 memberships", 8, 60000
	if !b.selected(name) {
		return
	}
	n := b.newNetwork("tc", 2+members)
	crowd, groups := n.hosts[2:], loadGroups(perPort)
	holdsUnder := func(most int) func() {
		return func() {
			n.Eventually(lab.Patience, func() error {
				if used := n.daemon.Table("records").Used; used > most {
					return fmt.Errorf("%d records are left", used)
				}
				return nil
			})
		}
	}
	n.report(crowd, igmp.ToExclude, groups)
	var answers [members][][]byte
	for i, h := range crowd {
		answers[i] = h.Reports(igmp.IsExclude, groups)
	}

	// The stream is that of the last record of the last host to answer.
	last, stream := crowd[members-1].Tap(), n.hosts[0].Stream(groups[perPort-1])
	n.Eventually(lab.Patience, func() error { return last.Whole(stream, max(stream.Sent(), 20)-20, max(stream.Sent(), 20)-10) })
	from, start := stream.Sent(), time.Now()
	n.daemon.Ctl("flush", "groups")
	b.figure(name+", flush returns", float64(time.Since(start).Milliseconds()), "ms", 0)
	for i, h := range crowd {
		h.Send(answers[i]...)
	}
	n.daemon.Settle()
	b.figure(name+", flooded after a flush, with no frame lost", time.Since(start).Seconds(), "s", 0)
	time.Sleep(time.Second)
	stream.Stop()
	n.Eventually(time.Second, func() error { return last.Whole(stream, from, stream.Sent()) })

	timer := n.newJoinTimer()
	middle, worst := timer.during(func() {
		n.SetUp(crowd[0].Name, false)
		holdsUnder((members-1)*perPort + perPort/10)()
	})
	b.figure(name+", median join as a link with 60,000 goes down", middle, "µs", 0)
	b.figure(name+", worst join as a link with 60,000 goes down", worst/1000, "ms", 10)

	for _, h := range crowd[1:] { // not the joining host's port, which would be flooded
		n.daemon.Ctl("flush", "groups", "--port", h.Name)
	}
	middle, worst = timer.during(holdsUnder(perPort))
	b.figure(name+", median join in a flush that nobody answers", middle, "µs", 0)
	b.figure(name+", worst join in a flush that nobody answers", worst/1000, "ms", 10)
	b.closeLabs()
}
