package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
	"snoopd/cmd/snoopd/internal/control"
)

// watchAlone starts a switch in watch mode in this process, and makes it the one that the command talks to.
// What that attaches to the bridge ends with the process, however the process ends.
func (r *whyRun) watchAlone() (stop func(), _ error) {
	name := linuxBridgeOf(r.Context(), r.bridgeName)
	if _, err := netlink.LinkByName(name); err != nil {
		return nil, fmt.Errorf("--bridge: there is no bridge or Docker network %s; `ip link show type bridge` lists the bridges", name)
	}

	dir, err := os.MkdirTemp("", "snoopd-why")
	if err != nil {
		return nil, err
	}
	r.socket = filepath.Join(dir, "socket")

	ctx, stopSignals := signal.NotifyContext(r.Context(), unix.SIGINT, unix.SIGTERM)
	r.SetContext(ctx)
	cleanUp := func() {
		_ = os.RemoveAll(dir)
		stopSignals()
	}

	stopSwitch, err := serveWatcher(name, r.socket, dir)
	if err != nil {
		cleanUp()
		return nil, fmt.Errorf("no snoopd runs on %s, and this command cannot watch it: %w", name, err)
	}

	return func() {
		stopSwitch()
		cleanUp()
	}, nil
}

func serveWatcher(linuxBridge, socket, stateDir string) (stop func(), _ error) {
	flags := map[string]string{"bridge": linuxBridge, "bridge-mode": "watch", "socket": socket, "state-dir": stateDir}
	settings, err := config.Load("", config.Flags{Values: flags})
	if err != nil {
		return nil, err
	}
	settings.Switch.Log = slog.New(slog.DiscardHandler)

	listener, err := control.Listen(socket)
	if err != nil {
		return nil, err
	}
	sw, err := bridge.Start(settings.Switch)
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}

	go (&control.Server{Switch: sw}).Serve(listener) // only this command knows the socket, and it changes nothing
	return func() {
		_ = listener.Close()
		_ = sw.Close() // it has nothing to put back
	}, nil
}
