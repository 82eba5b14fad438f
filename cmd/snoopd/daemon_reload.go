package main

import (
	"errors"
	"fmt"

	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
)

// The keys of the daemon's own warnings in `snoopd status`. An empty text clears a warning.
const (
	warningReload      = "reload"
	warningSocketGroup = "socket_group"
)

// reload applies the config file. A refusal is logged, and stays a warning until a reload succeeds.
func (d *daemon) reload() error {
	if err := d.tryReload(); err != nil {
		err = fmt.Errorf("the reload was refused, and the switch runs on as it was: %w", err)
		d.log.Error(err.Error())
		if d.configFile != "" { // without a file, no reload could clear the warning
			d.sw.Warn(warningReload, err.Error())
		}
		return err
	}

	d.sw.Warn(warningReload, "")
	return nil
}

func (d *daemon) tryReload() error {
	if d.configFile == "" {
		return errors.New("the daemon was started without --config")
	}
	d.mu.Lock()
	defer d.mu.Unlock()

	settings, err := d.loadSettings()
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

	if settings.Metrics == d.settings.Metrics {
		err = d.sw.Reload(settings.Switch)
	} else {
		err = d.reloadAndMoveMetrics(settings)
	}
	if err != nil {
		return err
	}
	d.settings = settings

	// The reload cannot be taken back here, so a failure is only a warning.
	warning := ""
	if err := control.Share(settings.Socket, group); err != nil {
		warning = "socket_group: " + err.Error()
	}
	d.sw.Warn(warningSocketGroup, warning)
	return nil
}

// reloadAndMoveMetrics reloads the switch and serves the metrics at their new address. If either fails, neither changes.
func (d *daemon) reloadAndMoveMetrics(settings config.Settings) error {
	d.stopMetrics() // the new address may overlap the old one
	listener, err := listenForMetrics(settings.Metrics)
	if err != nil {
		return errors.Join(err, d.resumeMetrics())
	}

	if err := d.sw.Reload(settings.Switch); err != nil {
		if listener != nil {
			_ = listener.Close() // it never served
		}
		return errors.Join(err, d.resumeMetrics())
	}

	d.serveMetrics(listener)
	return nil
}
