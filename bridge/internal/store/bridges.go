package store

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// A switch on a Linux bridge has an empty file in its state directory, whose name has the network
// namespace. So after a kill, `detach` finds the bridge from any other.

const bridgePrefix = "bridge."

func bridgeFile(dir, bridge string, namespace uint64) string {
	return filepath.Join(dir, bridgePrefix+strconv.FormatUint(namespace, 10)+"."+bridge)
}

// KeepBridge makes the file. Without it the bridge is still found from its own namespace.
func KeepBridge(dir, bridge string, namespace uint64) {
	if os.MkdirAll(dir, 0o700) == nil {
		_ = os.WriteFile(bridgeFile(dir, bridge, namespace), nil, 0o600)
	}
}

// ForgetBridge removes the file. One that stays points to nothing.
func ForgetBridge(dir, bridge string, namespace uint64) {
	_ = os.Remove(bridgeFile(dir, bridge, namespace))
}

// Bridge is such a file.
type Bridge struct {
	Name      string
	Namespace uint64
}

// Bridges lists the files of a directory.
func Bridges(dir string) (bridges []Bridge, _ error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		rest, isBridge := strings.CutPrefix(entry.Name(), bridgePrefix)
		number, name, _ := strings.Cut(rest, ".")
		if namespace, notNumber := strconv.ParseUint(number, 10, 64); isBridge && notNumber == nil {
			bridges = append(bridges, Bridge{Name: name, Namespace: namespace})
		}
	}
	return bridges, err
}
