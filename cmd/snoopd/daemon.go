package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
	"snoopd/cmd/snoopd/internal/metrics"
	"snoopd/snoop"
)

// daemon is a switch with its socket, its metrics and its config file.
type daemon struct {
	file  string
	flags config.Flags
	log   *slog.Logger
	sw    *bridge.Switch

	mu       sync.Mutex // one reload at a time
	settings config.Settings
	metrics  *http.Server

	detached chan (<-chan struct{})
}

func runDaemon(file string, flags config.Flags) error {
	// From the first moment, so that no signal ends a start half way.
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGUSR2)
	signal.Ignore(unix.SIGPIPE) // losing the log is no reason to stop switching

	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	d := &daemon{file: file, flags: flags, log: log, detached: make(chan (<-chan struct{}), 1)}
	settings, err := d.load()
	if err != nil {
		return err
	}
	socket, err := control.Listen(settings.Socket)
	if err != nil {
		return err
	}
	defer socket.Close()
	group, err := socketGroup(settings)
	if err == nil {
		err = control.Share(settings.Socket, group)
	}
	if err != nil {
		return fmt.Errorf("socket_group: %w", err)
	}
	scrapes, err := listenMetrics(settings.Metrics)
	if err != nil {
		return err
	}
	d.sw, err = bridge.Start(settings.Switch)
	if err != nil {
		return err
	}
	tuneRuntime()
	leavePointer(settings)
	d.settings = settings
	d.serveMetrics(scrapes)
	go (&control.Server{Switch: d.sw, Reload: d.reload, Detach: d.detach}).Serve(socket)
	if st, err := d.sw.Status(); err == nil {
		d.log.Info("switching", "ports", len(st.Ports), "datapath", st.Datapath, "reason", st.DatapathReason, "socket", settings.Socket)
	}
	notify(systemd.SdNotifyReady)
	go d.feedWatchdog()
	err = d.wait(signals)
	if !settings.Switch.Hitless {
		return err
	}
	if text := unattended(settings.Socket); text != "" {
		d.log.Warn(text)
	} else {
		removePointer(settings.Socket)
	}
	return err
}

// socketGroup returns the setting's group or else the service's, if that exists.
func socketGroup(settings config.Settings) (int, error) {
	if settings.SocketGroup != nil {
		return control.FindGroup(*settings.SocketGroup)
	}
	if group, err := control.FindGroup(os.Getenv("SNOOPD_SOCKET_GROUP")); err == nil {
		return group, nil
	}
	return -1, nil
}

func (d *daemon) wait(signals <-chan os.Signal) error {
	for {
		select {
		case answered := <-d.detached:
			<-answered
			return nil
		case sig := <-signals:
			if sig == unix.SIGHUP {
				go func() { _ = d.reload() }() // it logs its error
				continue
			}
			notify(systemd.SdNotifyStopping)
			if sig == unix.SIGUSR2 {
				return d.sw.Detach()
			}
			return d.sw.Close()
		}
	}
}

func (d *daemon) load() (config.Settings, error) {
	settings, err := config.Load(d.file, d.flags)
	if err == nil && len(settings.Switch.Ports) == 0 && settings.Switch.Bridge == "" {
		err = errors.New("no ports: name some, as in `snoopd run eth1 eth2`, or give them [[port]] tables in the --config file; " +
			"`snoopd run --bridge br0` snoops on a Linux bridge")
	}
	settings.Switch.Log = d.log
	return settings, err
}

func (d *daemon) reload() error {
	err := d.tryReload()
	if err == nil {
		d.sw.Warn("reload", "")
		return nil
	}
	err = fmt.Errorf("the reload was refused, and the switch runs on as it was: %w", err)
	d.log.Error(err.Error())
	if d.file != "" { // else there is nothing to mend
		d.sw.Warn("reload", err.Error())
	}
	return err
}

func (d *daemon) tryReload() error {
	if d.file == "" {
		return errors.New("the daemon was started without --config")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	settings, err := d.load()
	if err != nil {
		return err
	}
	if settings.Socket != d.settings.Socket {
		return errors.New("socket cannot change in a reload; restart snoopd")
	}
	group, err := socketGroup(settings)
	if err != nil {
		return fmt.Errorf("socket_group: %w", err)
	}
	moved := settings.Metrics != d.settings.Metrics
	var scrapes net.Listener
	if moved {
		d.serveMetrics(nil) // the new address may overlap the old
		scrapes, err = listenMetrics(settings.Metrics)
	}
	if err == nil {
		err = d.sw.Reload(settings.Switch)
	}
	if err == nil {
		d.settings = settings
		d.share(group)
	} else if moved {
		if scrapes != nil {
			_ = scrapes.Close() // it never served
		}
		var lost error
		scrapes, lost = listenMetrics(d.settings.Metrics)
		err = errors.Join(err, lost)
	}
	if moved {
		d.serveMetrics(scrapes)
	}
	return err
}

// share follows a reload, which cannot fail any more.
func (d *daemon) share(group int) {
	text := ""
	if err := control.Share(d.settings.Socket, group); err != nil {
		text = "socket_group: " + err.Error()
	}
	d.sw.Warn("socket_group", text)
}

func listenMetrics(address string) (net.Listener, error) {
	if address == "" {
		return nil, nil
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("metrics.listen: %w", err)
	}
	return l, nil
}

// serveMetrics moves the metrics to l; nil turns them off.
func (d *daemon) serveMetrics(l net.Listener) {
	if d.metrics != nil {
		_ = d.metrics.Close() // fails only if it is closed already
		d.metrics = nil
	}
	if l != nil {
		d.metrics = metrics.Serve(l, metrics.Source{Status: d.sw.Status, Labelled: d.namesVLAN})
	}
}

func (d *daemon) namesVLAN(id uint16) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	cfg := d.settings.Switch
	return id == 0 || cfg.VLANAware() || slices.ContainsFunc(cfg.Snoop.VLANs, func(v snoop.VLAN) bool { return v.ID == id })
}

func (d *daemon) detach(stateDir string, answered <-chan struct{}) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if own, _ := filepath.Abs(d.settings.Switch.StateDir); stateDir != "" && stateDir != own {
		return control.ErrOtherSwitch
	}
	notify(systemd.SdNotifyStopping)
	err := d.sw.Detach()
	select {
	case d.detached <- answered:
	default:
	}
	return err
}

func notify(state string) {
	_, _ = systemd.SdNotify(false, state) // a manager that misses it will act on its own
}

// feedWatchdog tells systemd of life only while the engine shows some.
func (d *daemon) feedWatchdog() {
	if limit, err := systemd.SdWatchdogEnabled(false); err == nil && limit > 0 {
		for d.sw.Alive() == nil {
			notify(systemd.SdNotifyWatchdog)
			time.Sleep(limit / 3)
		}
	}
}
