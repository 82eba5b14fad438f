package main

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/signal"
	"slices"
	"sync"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/metrics"
)

// signalQueueLen leaves room for the signals that arrive while the switches start.
const signalQueueLen = 8

// process is `snoopd run`: one switch, or one for each bridge that is selected.
type process struct {
	configFile string
	flags      config.Flags
	selection  bridgeSelection
	log        *slog.Logger
	detached   chan detachment

	// leftAlone has the targets that were stopped by hand or failed to start. Each stays so until its bridge is made anew.
	leftAlone map[target]bool
	// lastFailure is why a switch has failed to start, if no switch has been stopped since.
	lastFailure error

	mu      sync.Mutex // only the main goroutine changes daemons
	daemons map[target]*daemon
}

// runProcess starts the switches, and returns when a signal or `snoopd stop` has ended the last.
func runProcess(configFile string, flags config.Flags, bridges []string) error {
	// Catch signals first, so that none ends the process with its ports half attached.
	signals := make(chan os.Signal, signalQueueLen)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGUSR2)
	signal.Ignore(unix.SIGPIPE) // losing the log is no reason to stop switching

	selection, settings, err := selectBridges(configFile, flags, bridges)
	if err != nil {
		return err
	}
	p := &process{
		configFile: configFile,
		flags:      flags,
		selection:  selection,
		log:        slog.New(slog.NewTextHandler(os.Stderr, nil)),
		detached:   make(chan detachment),
		leftAlone:  map[target]bool{},
		daemons:    map[target]*daemon{},
	}

	if selection.isSeveral() {
		if err := p.serveMetrics(settings.Metrics); err != nil {
			return err
		}
	}

	first, changes := selection.follow()
	if err := p.startFirst(first); err != nil {
		return errors.Join(err, p.stopAll((*bridge.Switch).Close))
	}

	notifySystemd(systemd.SdNotifyReady)
	go pingWatchdog(p.running)
	return p.serve(signals, changes)
}

func (p *process) serve(signals <-chan os.Signal, changes <-chan []target) error {
	for len(p.daemons) > 0 || p.selection.hasPattern() {
		select {
		case targets := <-changes:
			p.converge(targets)

		case detached := <-p.detached:
			<-detached.answered
			p.leftAlone[detached.daemon.target] = true
			p.stop(detached.daemon)

		case sig := <-signals:
			if sig == unix.SIGHUP {
				p.reloadAll()
				continue
			}

			notifySystemd(systemd.SdNotifyStopping)
			if sig == unix.SIGUSR2 {
				return p.stopAll((*bridge.Switch).Detach)
			}
			return p.stopAll((*bridge.Switch).Close)
		}
	}

	notifySystemd(systemd.SdNotifyStopping)
	return p.lastFailure
}

// startFirst fails if a switch that the user has named does, or if every switch does.
func (p *process) startFirst(targets []target) error {
	failures := p.start(targets)
	for _, t := range targets {
		if err := failures[t]; err != nil && (!t.byPattern || len(p.daemons) == 0) {
			return err
		}
	}

	p.logFailures(failures)
	if len(targets) == 0 {
		p.log.Info("no bridge matches yet; each is taken when it comes")
	}
	return nil
}

// converge stops the switches whose bridges have gone or been replaced, and starts those that are new.
func (p *process) converge(targets []target) {
	maps.DeleteFunc(p.leftAlone, func(t target, _ bool) bool { return !slices.Contains(targets, t) })

	for _, d := range p.running() {
		if slices.Contains(targets, d.target) {
			continue
		}

		p.stop(d)
		if d.byPattern { // a runtime's bridges have ever new names
			_ = os.Remove(d.settings.Switch.StateDir)
		}
	}

	isSettled := func(t target) bool { return p.daemons[t] != nil || p.leftAlone[t] }
	p.logFailures(p.start(slices.DeleteFunc(slices.Clone(targets), isSettled)))
}

// start opens all sockets before it starts any switch, so that `snoopd status --wait` waits for all.
func (p *process) start(targets []target) (failures map[target]error) {
	failures = map[target]error{}

	var listening []*daemon
	for _, t := range targets {
		d := p.newDaemon(t)
		if err := d.listen(); err != nil {
			failures[t] = err
		} else {
			listening = append(listening, d)
		}
	}

	for _, d := range listening {
		if err := d.start(); err != nil {
			failures[d.target] = errors.Join(err, d.listener.Close())
			continue
		}

		p.mu.Lock()
		p.daemons[d.target] = d
		p.mu.Unlock()
	}
	return failures
}

func (p *process) newDaemon(t target) *daemon {
	d := &daemon{target: t, configFile: p.configFile, flags: p.flags, log: p.log, detached: p.detached}
	if p.selection.fromFlags || t.isOneOfSeveral {
		d.flags = withBridge(p.flags, t.name)
	}
	if t.isOneOfSeveral {
		d.log = p.log.With("switch", t.name)
	}
	return d
}

func (p *process) logFailures(failures map[target]error) {
	for t, err := range failures {
		p.leftAlone[t] = true
		p.lastFailure = err
		p.log.Error(fmt.Sprintf("the bridge %s is left as it is: %v", t.linuxBridge, err))
	}
}

// stop ends one switch for good, unless it has ended already.
func (p *process) stop(d *daemon) {
	if p.daemons[d.target] != d {
		return
	}

	p.mu.Lock()
	delete(p.daemons, d.target)
	p.mu.Unlock()

	p.lastFailure = nil
	if err := d.stop((*bridge.Switch).Detach); err != nil {
		d.log.Error(err.Error())
	}
}

// stopAll ends the switches at once, since each mostly waits for the kernel.
func (p *process) stopAll(end func(*bridge.Switch) error) error {
	daemons := p.running()
	errs := make([]error, len(daemons))

	var stops sync.WaitGroup
	for i, d := range daemons {
		stops.Go(func() { errs[i] = d.stop(end) })
	}
	stops.Wait()
	return errors.Join(errs...)
}

func (p *process) reloadAll() {
	for _, d := range p.running() {
		go func() { _ = d.reload() }() // reload logs its error
	}
}

// running may be called from any goroutine.
func (p *process) running() []*daemon {
	p.mu.Lock()
	defer p.mu.Unlock()

	return slices.Collect(maps.Values(p.daemons))
}

// serveMetrics serves those of several switches at one address, until the process ends.
func (p *process) serveMetrics(address string) error {
	listener, err := listenForMetrics(address)
	if listener == nil {
		return err
	}

	metrics.Serve(listener, func() map[string]metrics.Deps {
		switches := map[string]metrics.Deps{}
		for _, d := range p.running() {
			switches[d.name] = d.metricsDeps()
		}
		return switches
	})
	return nil
}
