package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
)

// A hitless daemon writes the path of its state directory to a marker file beside its socket.
// So a command that finds no daemon on the socket can tell whether the kernel still forwards.

const hitlessMarkerMode = 0o600

func hitlessMarker(socket string) string { return socket + ".hitless" }

func hasHitlessMarker(socket string) bool {
	_, err := os.Stat(hitlessMarker(socket))
	return err == nil
}

// updateHitlessMarker writes the marker of a hitless switch. For any other switch, it removes a previous run's marker.
func updateHitlessMarker(settings config.Settings) {
	stateDir, err := filepath.Abs(settings.Switch.StateDir)
	if err != nil || !settings.Switch.Hitless || settings.Switch.Bridge != "" {
		removeHitlessMarker(settings.Socket)
		return
	}

	// Without the marker, a command still finds the ports in its own network namespace.
	_ = os.WriteFile(hitlessMarker(settings.Socket), []byte(stateDir), hitlessMarkerMode)
}

func removeHitlessMarker(socket string) {
	_ = os.Remove(hitlessMarker(socket)) // a marker that stays leads to no ports
}

// unattendedWarning names the ports that this socket's stopped daemon has left forwarding. It is "" if there are none.
func unattendedWarning(socket string) string {
	marker, _ := os.ReadFile(hitlessMarker(socket)) // without it, only this network namespace is searched
	stateDir := string(marker)
	ports := bridge.Unattended(stateDir)
	if len(ports) == 0 {
		return ""
	}

	return fmt.Sprintf("a hitless switch has stopped, and the kernel still forwards on %s; "+
		"start it again, or put the ports back with `%s`", strings.Join(ports, ", "), detachCommandLine(socket, stateDir))
}

// detachCommandLine returns the shortest command that detaches the switch with these paths.
func detachCommandLine(socket, stateDir string) string {
	command := "snoopd detach"

	name := filepath.Base(stateDir)
	namedSocket, namedStateDir, _ := config.Home(name) // an invalid name has no paths to match
	if socket == namedSocket && stateDir == namedStateDir {
		return command + " --name " + name
	}

	if stateDir != "" && stateDir != config.DefaultStateDir {
		command += " --state-dir " + stateDir
	}
	if socket != config.DefaultSocket {
		command += " --socket " + socket
	}
	return command
}
