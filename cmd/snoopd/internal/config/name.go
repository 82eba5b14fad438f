package config

import (
	"fmt"
	"path/filepath"
	"strings"
)

// Where things are unless a setting says otherwise.
const (
	DefaultSocket   = "/run/snoopd/snoopd.sock"
	DefaultStateDir = "/run/snoopd"
	// NamedDir has a folder for each switch with a name, which is its state directory and holds its socket.
	NamedDir = DefaultStateDir + "/switches"
)

const longestSwitchName = 64 // so that the socket's path fits

// Home returns the socket and the state directory of the switch with this name.
func Home(name string) (socket, stateDir string, _ error) {
	if name == "" || name == "." || name == ".." || len(name) > longestSwitchName || strings.ContainsAny(name, "/ \t\n\x00") {
		return "", "", fmt.Errorf("%q cannot be the name of a switch: it has 1 to %d characters, and no space or slash",
			name, longestSwitchName)
	}
	stateDir = filepath.Join(NamedDir, name)
	return filepath.Join(stateDir, filepath.Base(DefaultSocket)), stateDir, nil
}

// applyName picks the socket and the state directory by --name, or else by the bridge.
func (b *builder) applyName(flags Flags) error {
	given := func(flag string) bool {
		_, ok := flags.Values[flag]
		return ok
	}
	// The shipped file spells out the default socket, which a flag's bridge overrides as any flag would.
	hasSocket := given("socket") || b.Socket != DefaultSocket || b.origins["socket"] != nil && !given("bridge")
	name, origin := flags.Values["name"], "name"
	if !given("name") {
		if b.Switch.Bridge == "" || hasSocket {
			return nil
		}
		name, origin = b.Switch.Bridge, "bridge"
	}
	socket, stateDir, err := Home(name)
	if err != nil {
		return b.origins[origin](err.Error())
	}
	if !given("socket") {
		b.Socket = socket
	}
	if !given("state-dir") && (given("name") || b.Switch.StateDir == DefaultStateDir) {
		b.Switch.StateDir = stateDir
	}
	return nil
}
