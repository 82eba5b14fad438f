package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"snoopd/cmd/snoopd/internal/config"
)

// plainBool is a flag that takes yes and no too.
type plainBool struct{ pflag.Value }

func (b plainBool) Set(s string) error {
	on, err := config.ParseBool(s)
	if err != nil {
		return err
	}
	return b.Value.Set(strconv.FormatBool(on))
}

func (plainBool) IsBoolFlag() bool { return true }

// acceptPlainBools does that for a command and all under it.
func acceptPlainBools(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Value.Type() == "bool" {
			f.Value = plainBool{f.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		acceptPlainBools(sub)
	}
}

// flagError says what a flag takes, in place of how it failed to be parsed.
func flagError(cmd *cobra.Command, err error) error {
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		takes := map[string]string{
			"bool": "true or false", "duration": "a time with its unit, such as 0.5s", "int": "a whole number",
			"uint16": "a VLAN from 0 to 4094", "uint32": "a whole number, not below 0",
		}[bad.GetFlag().Value.Type()]
		if takes != "" {
			return fmt.Errorf("--%s takes %s, and not %q", bad.GetFlag().Name, takes, bad.GetValue())
		}
	}
	return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
}
