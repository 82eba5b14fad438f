package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
)

// daemon is one switch of the process, with its control socket and its metrics.
type daemon struct {
	target
	configFile string // "" without --config
	flags      config.Flags
	log        *slog.Logger
	listener   net.Listener
	sw         *bridge.Switch

	// detached tells the main goroutine that a client has detached the switch.
	detached chan<- detachment

	mu       sync.Mutex // guards the fields below, and allows one reload at a time
	settings config.Settings
	metrics  *http.Server // nil while the metrics are off
}

// detachment is the end of a switch at a client's request.
type detachment struct {
	daemon   *daemon
	answered <-chan struct{} // is closed when that client has its answer
}

// listen reads the settings and opens the control socket. Clients then wait until the switch has started.
func (d *daemon) listen() (err error) {
	d.settings, err = d.loadSettings()
	if err != nil {
		return err
	}

	d.listener, err = control.Listen(d.settings.Socket)
	return err
}

// loadSettings reads the config file, and applies the flags to it.
func (d *daemon) loadSettings() (config.Settings, error) {
	settings, err := config.Load(d.configFile, d.flags)
	if err != nil {
		return config.Settings{}, err
	}

	sw := &settings.Switch
	if len(sw.Ports) == 0 && sw.Bridge == "" && !sw.Wait {
		return config.Settings{}, errors.New("no ports: name some, as in `snoopd run eth1 eth2`, " +
			"or give them [[port]] tables in the --config file; `snoopd run --bridge br0` snoops on a Linux bridge")
	}

	if sw.Bridge == d.name {
		sw.Bridge = d.linuxBridge
	}
	if d.isOneOfSeveral {
		settings.Metrics = "" // the process serves those of all
	}
	sw.Log = d.log
	return settings, nil
}

// start sets up the sockets before the switch, so that a failure with them touches no interface.
func (d *daemon) start() error {
	settings := d.settings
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
	d.serveMetrics(metricsListener)

	server := &control.Server{Switch: d.sw, Reload: d.reload, Detach: d.detach}
	go server.Serve(d.listener)

	if status, err := d.sw.Status(); err == nil {
		d.log.Info("switching",
			"ports", len(status.Ports), "datapath", status.Datapath, "reason", status.DatapathReason, "socket", settings.Socket)
	}
	return nil
}

// stop ends the switch by end, which is its Close or its Detach, and gives up its sockets.
func (d *daemon) stop(end func(*bridge.Switch) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()

	err := end(d.sw)
	if d.settings.Switch.Hitless {
		d.warnIfUnattended(d.settings.Socket)
	}

	d.stopMetrics()
	return errors.Join(err, d.listener.Close())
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

// detach stops the switch for `snoopd detach`, unless stateDir is another switch's.
func (d *daemon) detach(stateDir string, answered <-chan struct{}) error {
	d.mu.Lock()
	defer d.mu.Unlock()

	ownStateDir, _ := filepath.Abs(d.settings.Switch.StateDir) // after an error it matches no directory
	if stateDir != "" && stateDir != ownStateDir {
		return control.ErrOtherSwitch
	}

	err := d.sw.Detach()
	go func() { d.detached <- detachment{d, answered} }()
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
