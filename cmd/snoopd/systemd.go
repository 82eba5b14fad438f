package main

import (
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

const pingsPerWatchdogTimeout = 3

// notifySystemd reports a state to the service manager, if there is one.
func notifySystemd(state string) {
	_, _ = systemd.SdNotify(false, state) // a manager that misses the message acts on its own timeout
}

// pingWatchdog pings systemd's watchdog only while every engine answers, so that systemd restarts a daemon that hangs.
func pingWatchdog(running func() []*daemon) {
	timeout, err := systemd.SdWatchdogEnabled(false)
	if err != nil || timeout <= 0 {
		return
	}

	for {
		for _, d := range running() {
			_ = d.sw.Alive() // it fails only for a switch that has stopped, and never returns for one that hangs
		}

		notifySystemd(systemd.SdNotifyWatchdog)
		time.Sleep(timeout / pingsPerWatchdogTimeout)
	}
}
