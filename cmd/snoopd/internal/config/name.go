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
	isFolderName := name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/ \t\n\x00")
	if !isFolderName || len(name) > longestSwitchName {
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

	// The shipped file spells out the default socket. --bridge overrides that, as any flag overrides the file.
	fileKeepsDefault := b.origins["socket"] != nil && !given("bridge")
	hasSocket := given("socket") || b.Socket != DefaultSocket || fileKeepsDefault

	var name string
	var fail origin
	switch {
	case given("name"):
		name = flags.Values["name"]
		fail = b.origins["name"]
	case b.Switch.Bridge != "" && !hasSocket:
		name = b.Switch.Bridge
		fail = b.origins["bridge"]
	default:
		return nil
	}

	socket, stateDir, err := Home(name)
	if err != nil {
		return fail(err.Error())
	}

	if !given("socket") {
		b.Socket = socket
	}
	overridesFile := given("name") || b.Switch.StateDir == DefaultStateDir
	if overridesFile && !given("state-dir") {
		b.Switch.StateDir = stateDir
	}
	return nil
}
