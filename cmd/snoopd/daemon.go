package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"sync"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
)

// signalQueueLen leaves room for the signals that arrive while the switch starts.
const signalQueueLen = 8

// daemon is a running switch with its control socket, its metrics and its config file.
type daemon struct {
	configFile string // "" without --config
	flags      config.Flags
	log        *slog.Logger
	sw         *bridge.Switch

	// detached tells the main goroutine that a client has detached the switch.
	// It carries a channel that is closed when that client has its answer.
	detached chan (<-chan struct{})

	mu       sync.Mutex // guards the fields below, and allows one reload at a time
	settings config.Settings
	metrics  *http.Server // nil while the metrics are off
}

// runDaemon starts the switch, and returns when a signal or `snoopd detach` has stopped it.
func runDaemon(configFile string, flags config.Flags) error {
	// Catch signals first, so that none ends the process with its ports half attached.
	signals := make(chan os.Signal, signalQueueLen)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGUSR2)
	signal.Ignore(unix.SIGPIPE) // losing the log is no reason to stop switching

	d := &daemon{
		configFile: configFile,
		flags:      flags,
		log:        slog.New(slog.NewTextHandler(os.Stderr, nil)),
		detached:   make(chan (<-chan struct{}), 1),
	}
	settings, err := d.loadSettings()
	if err != nil {
		return err
	}

	controlListener, err := control.Listen(settings.Socket)
	if err != nil {
		return err
	}
	defer controlListener.Close()

	if err := d.start(settings); err != nil {
		return err
	}
	server := &control.Server{Switch: d.sw, Reload: d.reload, Detach: d.detach}
	go server.Serve(controlListener)
	d.announceReady(settings.Socket)

	err = d.waitForStop(signals)
	if settings.Switch.Hitless {
		d.warnIfUnattended(settings.Socket)
	}
	return err
}

// loadSettings reads the config file, and applies the flags to it.
func (d *daemon) loadSettings() (config.Settings, error) {
	settings, err := config.Load(d.configFile, d.flags)
	if err != nil {
		return config.Settings{}, err
	}
	if len(settings.Switch.Ports) == 0 && settings.Switch.Bridge == "" {
		return config.Settings{}, errors.New("no ports: name some, as in `snoopd run eth1 eth2`, " +
			"or give them [[port]] tables in the --config file; `snoopd run --bridge br0` snoops on a Linux bridge")
	}

	settings.Switch.Log = d.log
	return settings, nil
}

// start sets up the sockets before the switch, so that a failure with them touches no interface.
func (d *daemon) start(settings config.Settings) error {
	group, err := socketGroup(settings)
	if err != nil {
		return fmt.Errorf("socket_group: %w", err)
	}
	if err := control.Share(settings.Socket, group); err != nil {
		return fmt.Errorf("socket_group: %w", err)
	}
	metricsListener, err := listenForMetrics(settings.Metrics)
	if err != nil {
		return err
	}

	d.sw, err = bridge.Start(settings.Switch)
	if err != nil {
		return err
	}

	tuneRuntime()
	updateHitlessMarker(settings)
	d.settings = settings
	d.serveMetrics(metricsListener)
	return nil
}

// socketGroup returns the user group that may read from the control socket.
// That is socket_group if it is set, or else the group that the service's environment names, if it exists.
func socketGroup(settings config.Settings) (int, error) {
	if settings.SocketGroup != nil {
		return control.FindGroup(*settings.SocketGroup)
	}

	group, err := control.FindGroup(os.Getenv("SNOOPD_SOCKET_GROUP"))
	if err != nil {
		return control.NoGroup, nil
	}
	return group, nil
}

// announceReady tells the log and systemd that the switch is running.
func (d *daemon) announceReady(socket string) {
	if status, err := d.sw.Status(); err == nil {
		d.log.Info("switching",
			"ports", len(status.Ports), "datapath", status.Datapath, "reason", status.DatapathReason, "socket", socket)
	}

	notifySystemd(systemd.SdNotifyReady)
	go pingWatchdog(d.sw)
}

// waitForStop acts on signals until the switch has stopped.
func (d *daemon) waitForStop(signals <-chan os.Signal) error {
	for {
		select {
		case answered := <-d.detached:
			<-answered
			return nil

		case sig := <-signals:
			if sig == unix.SIGHUP {
				go func() { _ = d.reload() }() // reload logs its error
				continue
			}

			notifySystemd(systemd.SdNotifyStopping)
			if sig == unix.SIGUSR2 {
				return d.sw.Detach()
			}
			return d.sw.Close()
		}
	}
}

// detach stops the switch for `snoopd detach`, unless stateDir is another switch's.
func (d *daemon) detach(stateDir string, answered <-chan struct{}) error {
	d.mu.Lock()
	defer d.mu.Unlock()

	ownStateDir, _ := filepath.Abs(d.settings.Switch.StateDir) // after an error it matches no directory
	if stateDir != "" && stateDir != ownStateDir {
		return control.ErrOtherSwitch
	}

	notifySystemd(systemd.SdNotifyStopping)
	err := d.sw.Detach()
	select {
	case d.detached <- answered:
	default: // another client's detach is already ending the daemon
	}
	return err
}

// warnIfUnattended logs the ports that a stopped hitless switch leaves forwarding. If there are none, it removes the marker.
func (d *daemon) warnIfUnattended(socket string) {
	warning := unattendedWarning(socket)
	if warning == "" {
		removeHitlessMarker(socket)
		return
	}
	d.log.Warn(warning)
}
