package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/docker"
)

const (
	dockerTimeout = 2 * time.Second

	// Docker lists a network some time after it has made its bridge. The pause between two inquiries doubles between these.
	firstInquiryPause = 200 * time.Millisecond
	lastInquiryPause  = time.Minute
)

// target is a switch that is to run. The zero target is a switch of its own ports.
type target struct {
	name        string // as the user has given it, or the name of a bridge that a pattern has matched
	linuxBridge string
	byPattern   bool
	index       int // of the bridge, if a pattern has matched it

	isOneOfSeveral bool
}

// bridgeSelection is the names and patterns of --bridge, or the config file's key bridge.
type bridgeSelection struct {
	names     []string
	fromFlags bool
}

// selectBridges checks the settings with each name. It returns those with the last.
func selectBridges(configFile string, flags config.Flags, names []string) (bridgeSelection, config.Settings, error) {
	s := bridgeSelection{names: names, fromFlags: len(names) > 0}
	if !s.fromFlags {
		settings, err := config.Load(configFile, flags)
		s.names = settings.Bridges
		if err != nil || !s.isSeveral() {
			s.names = []string{settings.Switch.Bridge}
			return s, settings, err
		}
	}
	s.names = slices.Compact(slices.Sorted(slices.Values(s.names)))

	var settings config.Settings
	for _, name := range s.names {
		var err error
		if settings, err = config.Load(configFile, withBridge(flags, name)); err != nil {
			return s, settings, err
		}

		socket, stateDir, _ := config.Home(name) // an invalid name has no paths to match
		if s.isSeveral() && (settings.Socket != socket || settings.Switch.StateDir != stateDir) {
			return s, settings, fmt.Errorf("several bridges cannot share a name, a socket or a state directory; "+
				"leave those out, and each gets its own in %s", config.NamedDir)
		}
	}
	return s, settings, nil
}

func withBridge(flags config.Flags, name string) config.Flags {
	flags.Values = maps.Clone(flags.Values)
	flags.Values["bridge"] = name
	return flags
}

func (s bridgeSelection) hasPattern() bool { return slices.ContainsFunc(s.names, bridge.IsPattern) }

func (s bridgeSelection) isSeveral() bool { return len(s.names) > 1 || s.hasPattern() }

// follow returns the targets, and a channel that has them anew after a change.
// A switch follows an interface's name by itself, so the channel is nil unless a name is a pattern, or may be Docker's.
func (s bridgeSelection) follow() (first []target, changes <-chan []target) {
	f := &bridgeFollower{bridgeSelection: s, networks: map[string]string{}}
	if !slices.ContainsFunc(s.names, func(name string) bool { return name != "" && !isInterface(name) }) {
		return f.targets(), nil
	}

	changed := make(chan struct{}, 1)
	go watchBridges(changed)

	updates := make(chan []target)
	f.read()
	first = f.targets()
	go f.run(changed, updates)
	return first, updates
}

// bridgeFollower knows which bridges there are, and which of them are Docker's.
type bridgeFollower struct {
	bridgeSelection
	bridges  map[string]int    // the index of each, by its name
	networks map[string]string // the bridge that each name last had as a Docker network
}

func (f *bridgeFollower) run(changed <-chan struct{}, updates chan<- []target) {
	for pause := firstInquiryPause; ; {
		var retry <-chan time.Time
		if len(f.unresolved()) > 0 {
			retry = time.After(pause)
		}

		select {
		case <-changed:
			pause = firstInquiryPause
			f.read()
		case <-retry:
			pause = min(2*pause, lastInquiryPause)
			f.inquire()
		}
		updates <- f.targets()
	}
}

// read keeps what it knew if the interfaces cannot be listed whole.
func (f *bridgeFollower) read() {
	const attempts = 10

	for range attempts {
		links, err := netlink.LinkList()
		if err != nil {
			continue
		}

		f.bridges = map[string]int{}
		for _, link := range links {
			if link.Type() == "bridge" {
				f.bridges[link.Attrs().Name] = link.Attrs().Index
			}
		}
		break
	}
	f.inquire()
}

// unresolved returns the names that lead to no interface.
func (f *bridgeFollower) unresolved() []string {
	return keep(slices.Clone(f.names), func(name string) bool {
		return !bridge.IsPattern(name) && !isInterface(cmp.Or(f.networks[name], name))
	})
}

// inquire looks the unresolved names up among Docker's networks. Without any bridge, Docker is left in peace.
func (f *bridgeFollower) inquire() {
	unresolved := f.unresolved()
	if len(unresolved) == 0 || len(f.bridges) == 0 {
		return
	}

	networks := dockerBridges(context.Background())
	for _, name := range unresolved {
		if linuxBridge := networks[name]; linuxBridge != "" {
			f.networks[name] = linuxBridge
		}
	}
}

// targets has one target for each bridge, however many names select it. A name goes before a pattern.
func (f *bridgeFollower) targets() (targets []target) {
	add := func(t target) {
		t.isOneOfSeveral = f.isSeveral()
		if !slices.ContainsFunc(targets, func(other target) bool { return other.linuxBridge == t.linuxBridge }) {
			targets = append(targets, t)
		}
	}

	for _, name := range f.names {
		if !bridge.IsPattern(name) {
			add(target{name: name, linuxBridge: cmp.Or(f.networks[name], name)})
		}
	}

	for _, name := range slices.Sorted(maps.Keys(f.bridges)) {
		if slices.ContainsFunc(f.names, func(pattern string) bool { return bridge.Matches(pattern, name) }) {
			add(target{name: name, linuxBridge: name, byPattern: true, index: f.bridges[name]})
		}
	}
	return targets
}

// watchBridges signals each time that a bridge comes, goes or is renamed, and whenever such an event may have been missed.
func watchBridges(changed chan<- struct{}) {
	signal := func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	}

	for ; ; time.Sleep(time.Second) {
		updates := make(chan netlink.LinkUpdate)
		done := make(chan struct{})
		if netlink.LinkSubscribe(updates, done) != nil {
			continue
		}
		signal()

		names := map[int]string{}
		for update := range updates { // until the socket overflows
			a := update.Attrs()
			switch {
			case update.Type() != "bridge":
			case update.Header.Type == unix.RTM_DELLINK:
				delete(names, a.Index)
				signal()
			case names[a.Index] != a.Name:
				names[a.Index] = a.Name
				signal()
			}
		}
		close(done)
	}
}

func isInterface(name string) bool {
	_, err := netlink.LinkByName(name)
	return err == nil
}

// linuxBridgeOf returns the bridge of a Docker network. An interface's name, or any other, it returns as it is.
func linuxBridgeOf(ctx context.Context, name string) string {
	if isInterface(name) {
		return name
	}
	return cmp.Or(dockerBridges(ctx)[name], name)
}

// dockerBridges returns none where Docker does not answer.
func dockerBridges(ctx context.Context) map[string]string {
	ctx, cancel := context.WithTimeout(ctx, dockerTimeout)
	defer cancel()

	bridges, _ := docker.Local().Bridges(ctx)
	return bridges
}
