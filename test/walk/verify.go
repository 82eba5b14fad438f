package walk

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"snoopd/bridge"
	"snoopd/test/lab"
)

const (
	longestWalk = 10 * time.Minute
	// window is how long the streams must be right for. The patience is far below the 125 s after which a query would heal.
	window = 150 * time.Millisecond
)

// verify waits until each flow gets to the right hosts, and `why` agrees about one of the flows.
func (n *network) verify(explained int) {
	n.Eventually(lab.Patience, func() error {
		if err := n.compareStreams(); err != nil {
			return err
		}
		return n.compareWhy(explained)
	})
}

func (n *network) compareStreams() error {
	var checks []func() error
	for f := range flows {
		for i, h := range n.hosts {
			if h.place != deleted && i != flows[f].sender {
				checks = append(checks, n.watch(i, f))
			}
		}
	}
	time.Sleep(2 * window)

	var errs []error
	for _, check := range checks {
		errs = append(errs, check())
	}
	return errors.Join(errs...)
}

// watch begins to watch a flow at a host, and returns the check of what has arrived since.
func (n *network) watch(i, f int) func() error {
	h := n.hosts[i]
	stream := n.streams[f]
	describe := func(what string) error { return fmt.Errorf("%s %s %v", n.machines[i].Name, what, flows[f].group) }

	if n.gets(i, f) {
		const datagrams = uint32(window / (5 * time.Millisecond))
		from := stream.Sent()
		return func() error {
			if err := n.receivers[i][f].Whole(stream, from, from+datagrams); err != nil {
				return errors.Join(describe("does not get exactly one of each datagram to"), err)
			}
			return nil
		}
	}

	// The other bridge carries what it likes, and a trunk's wire may get the stream in a VLAN that its host has left.
	count := n.machines[i].Tap().Count
	switch {
	case h.place == inOtherBridge && n.hosts[flows[f].sender].place == inOtherBridge:
		return func() error { return nil }
	case h.joined[f] && h.trunk:
		count = n.receivers[i][f].Count
	case !h.joined[f] && (h.trunk || h.unheard[f]):
		return func() error { return nil }
	}

	before := count(stream)
	return func() error {
		if count(stream) != before {
			return describe("wrongly gets")
		}
		return nil
	}
}

func (n *network) compareWhy(f int) error {
	out, err := n.snoopd.TryCtl("why", "--json", "--look", "0.4s", flows[f].group.String())
	if err != nil {
		return err
	}
	var why bridge.Explanation
	if err := json.Unmarshal([]byte(out), &why); err != nil {
		return err
	}

	fates := map[string]bridge.Fate{}
	for _, fate := range why.Ports {
		fates[fate.Port] = fate
	}

	for i, h := range n.hosts {
		name := n.machines[i].Name
		fate, isListed := fates[name]
		isKnown := n.gets(i, f) || (!h.trunk && !h.unheard[f])

		switch {
		case h.isConnected() && !isListed, h.place != inSwitch && isListed:
			return fmt.Errorf("why is wrong about whether %s is a port: %s", name, out)
		case isKnown && fate.Receives != n.gets(i, f):
			return fmt.Errorf("why %v is wrong about %s: %+v", flows[f].group, name, fate)
		}
	}
	return nil
}

// traces describes all that snoopd may change on a port.
func (n *network) traces(i int) string {
	port := n.machines[i].Name
	attrs := n.Link(port).Attrs()

	_, offloads, _ := strings.Cut(n.Sh("ethtool -k "+port), "\n")
	return fmt.Sprintf("xdp %v, promiscuity %d, clsact %v\n%s",
		attrs.Xdp.Attached, attrs.Promisc, strings.Contains(n.Sh("tc qdisc show dev "+port), "clsact"), offloads)
}

// finish brings every port back, stops the switch for good, and requires that it has left no trace.
func (n *network) finish(pristine string) {
	for i := range n.hosts {
		for _, verb := range []string{"add", "back", "up"} {
			if s := (Step{Verb: verb, Host: i}); n.allows(s) {
				n.apply(s)
				n.take(s)
			}
		}
	}
	n.verify(0)

	n.snoopd.Ctl("detach")
	n.Check(n.snoopd.Wait())

	for i, h := range n.machines {
		n.Eventually(lab.Patience, func() error {
			want, got := pristine, n.traces(i)
			if n.offloadsLost {
				want, _, _ = strings.Cut(want, "\n")
				got, _, _ = strings.Cut(got, "\n")
			}

			for line := range strings.Lines(got) {
				if !strings.Contains(want, line) {
					return fmt.Errorf("%s was left with %s", h.Name, line)
				}
			}
			return nil
		})
	}
}
