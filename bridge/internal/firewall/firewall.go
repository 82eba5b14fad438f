// Package firewall finds out whether any firewall rule may see a Linux bridge's frames. If one
// may, snoopd must not carry frames past the bridge. The package only reads rules.
package firewall

import (
	"cmp"
	"errors"
	"os"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	rawnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge/internal/nlmsg"
)

// pollEvery is how often to look for what the kernel does not announce: legacy tables, and br_netfilter's sysctls.
const pollEvery = 400 * time.Millisecond

// The indexes of Rules.IP and Rules.CallsIP.
const (
	ipv4 = iota
	ipv6
)

// Rules names, in words, the rules that may see bridged frames. It has the first that is found of each sort.
type Rules struct {
	// Bridge names rules of the bridge family, which see every bridged frame.
	Bridge string
	// Devices names rules that see an interface's frames as they arrive or leave, by a pattern for its name.
	Devices map[string]string
	// IP names rules for IPv4 and for IPv6. They see bridged frames only under CallsIP, or the bridge's own setting.
	IP [2]string
	// CallsIP says that br_netfilter hands every bridge's IPv4, or IPv6, to the IP firewall.
	CallsIP [2]bool
}

// Watcher keeps Rules up to date. Any goroutine may call it.
type Watcher struct {
	rules atomic.Pointer[Rules]

	nftables *rawnetlink.Conn // nil if the events of nftables cannot be had
	quit     chan struct{}
	workers  sync.WaitGroup
}

// Watch reads the rules, and calls onChange whenever they change, until Close.
func Watch(onChange func()) *Watcher {
	w := &Watcher{quit: make(chan struct{})}
	events := w.subscribe()

	tables := readNftables()
	w.rules.Store(new(tables.withLegacy()))

	w.workers.Go(func() { w.follow(tables, events, onChange) })
	return w
}

// Rules returns the rules as they were last read.
func (w *Watcher) Rules() Rules { return *w.rules.Load() }

// Close stops watching.
func (w *Watcher) Close() {
	close(w.quit)
	if w.nftables != nil {
		_ = w.nftables.Close() // ends nlmsg.Listen
	}
	w.workers.Wait()
}

// subscribe returns a channel that delivers when nftables has changed, or nil if the kernel will not say.
func (w *Watcher) subscribe() <-chan struct{} {
	const nftablesGroup = 1 << (unix.NFNLGRP_NFTABLES - 1)
	conn, err := rawnetlink.Dial(unix.NETLINK_NETFILTER, &rawnetlink.Config{Groups: nftablesGroup})
	if err != nil {
		return nil
	}
	w.nftables = conn

	events := make(chan struct{}, 1)
	w.workers.Go(func() {
		nlmsg.Listen(conn, func([]rawnetlink.Message, bool) {
			select {
			case events <- struct{}{}:
			default:
			}
		})
	})
	return events
}

// follow reads nftables again after each event, or at each poll if there are no events to be had.
func (w *Watcher) follow(tables Rules, events <-chan struct{}, onChange func()) {
	polls := time.Tick(pollEvery)
	for {
		stale := events == nil
		select {
		case <-w.quit:
			return
		case <-events:
			stale = true
		case <-polls:
		}

		if stale {
			tables = readNftables()
		}

		rules := tables.withLegacy()
		if !reflect.DeepEqual(rules, w.Rules()) {
			w.rules.Store(&rules)
			onChange()
		}
	}
}

// withLegacy adds what nftables does not tell. A legacy table is taken to have rules once it is in use.
func (r Rules) withLegacy() Rules {
	for _, table := range []string{"filter", "nat", "broute"} {
		if _, err := os.Stat("/sys/module/ebtable_" + table); err == nil {
			r.Bridge = cmp.Or(r.Bridge, "the "+table+" table of ebtables-legacy")
		}
	}

	for family, tool := range []string{ipv4: "ip", ipv6: "ip6"} {
		names, err := os.ReadFile("/proc/net/" + tool + "_tables_names")
		unreadable := err != nil && !errors.Is(err, os.ErrNotExist)
		if len(names) > 0 || unreadable {
			r.IP[family] = cmp.Or(r.IP[family], "a table of "+tool+"tables-legacy")
		}

		calls, err := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-" + tool + "tables")
		r.CallsIP[family] = !errors.Is(err, os.ErrNotExist) && strings.TrimSpace(string(calls)) != "0"
	}
	return r
}
