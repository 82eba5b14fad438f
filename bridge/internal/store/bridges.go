package store

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A switch on a Linux bridge keeps an empty marker file in its state directory. The file's name has the
// bridge and its network namespace, so after a kill `snoopd detach` finds the bridge from any namespace.

const bridgePrefix = "bridge."

func bridgeFile(dir, bridge string, namespace uint64) string {
	return filepath.Join(dir, bridgePrefix+strconv.FormatUint(namespace, 10)+"."+bridge)
}

// KeepBridge makes the marker file. If that fails, the bridge is still found from its own namespace.
func KeepBridge(dir, bridge string, namespace uint64) {
	if os.MkdirAll(dir, dirMode) == nil {
		_ = os.WriteFile(bridgeFile(dir, bridge, namespace), nil, fileMode)
	}
}

// ForgetBridge removes the marker file. One that cannot be removed does no harm.
func ForgetBridge(dir, bridge string, namespace uint64) {
	_ = os.Remove(bridgeFile(dir, bridge, namespace))
}

// Bridge is what a marker file names.
type Bridge struct {
	Name      string
	Namespace uint64
}

// Bridges lists the marker files of a state directory. With an error it returns those that it could read.
func Bridges(dir string) (bridges []Bridge, _ error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}

	for _, entry := range entries {
		if b, ok := parseBridgeFile(entry.Name()); ok {
			bridges = append(bridges, b)
		}
	}
	return bridges, err
}

func parseBridgeFile(file string) (_ Bridge, ok bool) {
	rest, ok := strings.CutPrefix(file, bridgePrefix)
	if !ok {
		return Bridge{}, false
	}

	number, name, _ := strings.Cut(rest, ".")
	namespace, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return Bridge{}, false
	}
	return Bridge{Name: name, Namespace: namespace}, true
}
