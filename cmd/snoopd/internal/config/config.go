// Package config turns the TOML file and the flags into valid settings. Each error names its line or its flag.
//
// text.go decodes the file, and tree.go parses it into values that know their lines. file.go and flags.go
// say which key or flag sets what. check.go then holds the settings against each other.
package config

import (
	"fmt"

	"snoopd/bridge"
	"snoopd/snoop"
)

// Settings is all that the daemon is told.
type Settings struct {
	Switch      bridge.Config
	Bridges     []string // the names and patterns that the config file has; Switch.Bridge is the last
	Socket      string
	SocketGroup *string // nil if it is not set, and empty for none
	Metrics     string  // the address to listen on; empty for none
}

// origin makes an error that names the line or the flag which a setting came from.
type origin func(reason string) error

// builder collects settings, and remembers where each came from for the checks that span several.
type builder struct {
	Settings
	origins      map[string]origin // by key, such as "igmp.query_interval"
	staticTables []*value          // in the order of Switch.Static
	portTables   map[string]*value // by name
}

// Load reads the file, if one is named, and applies the flags over it.
func Load(file string, flags Flags) (Settings, error) {
	if file == "" {
		return parse(file, nil, flags)
	}

	raw, err := readFile(file)
	if err != nil {
		return Settings{}, err
	}
	return parse(file, raw, flags)
}

func parse(name string, raw []byte, flags Flags) (Settings, error) {
	text, err := cleanText(raw)
	if err != nil {
		return Settings{}, fmt.Errorf("%s: %w", name, err)
	}
	root, err := parseTree(name, text)
	if err != nil {
		return Settings{}, err
	}

	b := newBuilder()
	if err := b.applyFile(root); err != nil {
		return Settings{}, err
	}
	if err := b.applyFlags(flags); err != nil {
		return Settings{}, err
	}
	if err := b.applyName(flags); err != nil {
		return Settings{}, err
	}

	if err := b.check(); err != nil {
		return Settings{}, err
	}
	return b.Settings, nil
}

// newBuilder starts from the defaults.
func newBuilder() *builder {
	defaults := bridge.Config{
		Datapath:   bridge.Auto,
		BridgeMode: bridge.AutoMode,
		Snoop:      snoop.DefaultConfig(),
		StateDir:   DefaultStateDir,
	}

	return &builder{
		Settings:   Settings{Switch: defaults, Socket: DefaultSocket},
		origins:    map[string]origin{},
		portTables: map[string]*value{},
	}
}
