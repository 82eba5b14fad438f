package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"snoopd/bridge"
	"snoopd/cmd/snoopd/internal/config"
)

// A hitless daemon leaves the path of its state directory beside its socket. So a
// command that finds no daemon there can tell whether the ports are still held.

func pointerFile(socket string) string { return socket + ".hitless" }

func leavePointer(settings config.Settings) {
	dir, err := filepath.Abs(settings.Switch.StateDir)
	if err != nil || !settings.Switch.Hitless || settings.Switch.Bridge != "" {
		removePointer(settings.Socket)
		return
	}
	_ = os.WriteFile(pointerFile(settings.Socket), []byte(dir), 0o600) // without it only the own namespace is searched
}

func removePointer(socket string) { _ = os.Remove(pointerFile(socket)) } // one that stays points to nothing

// unattended tells of ports that the stopped daemon of this socket has left forwarding, if there are any.
func unattended(socket string) string {
	dir, _ := os.ReadFile(pointerFile(socket))
	ports := bridge.Unattended(string(dir))
	if len(ports) == 0 {
		return ""
	}
	return fmt.Sprintf("a hitless switch has stopped, and the kernel still forwards on %s; "+
		"start it again, or put the ports back with `%s`", strings.Join(ports, ", "), detachCommandLine(socket, string(dir)))
}

func detachCommandLine(socket, dir string) string {
	command := "snoopd detach"
	if ownSocket, ownDir, _ := config.Home(filepath.Base(dir)); socket == ownSocket && dir == ownDir {
		return command + " --name " + filepath.Base(dir)
	}
	if dir != "" && dir != config.DefaultStateDir {
		command += " --state-dir " + dir
	}
	if socket != config.DefaultSocket {
		command += " --socket " + socket
	}
	return command
}
